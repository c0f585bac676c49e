#pragma once

#include <cacute/drivers.h>

namespace cacute {

/// The options of CaCuLM.
struct CaCuLMOptions : WithBounds<Options<CaCuLMOptions>> {
  static constexpr const char* kMethod = "CaCuLM";
  CaCuLMOptions(double lr = 1) { this->lr(lr); }

  void check_for(std::int64_t parameters) const override;

  /// Iterations in one call of `step`.
  CACUTE_OPTION(std::int64_t, max_iter, 20, Range::at_least(1));
  /// The bytes that the Jacobian may take, with its factors. Past that, only its products are used.
  CACUTE_OPTION(double, max_memory, 2e9, Range::at_least(0));
};

/// Levenberg–Marquardt with geodesic acceleration. The closure returns residuals, and the loss is
/// half the sum of their squares, which no step raises. For precise fits of up to some thousands of
/// parameters or residuals. An iteration takes a Jacobian and a factorisation in the smaller of
/// them.
///
///     cacute::CaCuLM optimizer(model->parameters());
///     optimizer.step([&] { return model->forward(x) - y; });
class CaCuLM : public Method<CaCuLMOptions, LeastSquaresOptimizer> {
 public:
  using Method::Method;
  using Method::step;

  /// \param closure Returns the residuals in several tensors.
  at::Tensor step(const std::function<std::vector<at::Tensor>()>& closure);

  /// Replaces autograd's Jacobian.
  /// \param jacobian Returns a row for each residual, and a column for each entry of the parameters
  ///   that require a gradient, in their order. Null goes back to autograd.
  void use_jacobian(LossClosure jacobian) { jacobian_ = std::move(jacobian); }

 private:
  detail::Move fit(detail::LeastSquaresStep& step) const override;

  LossClosure jacobian_;
};

}  // namespace cacute
