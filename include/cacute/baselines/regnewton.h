#pragma once

#include <cacute/families/newton.h>

namespace cacute::baselines {

/// The options of RegNewton.
struct RegNewtonOptions : FixedNewtonOptions<RegNewtonOptions> {
  static constexpr const char* kMethod = "RegNewton";
  RegNewtonOptions(double lr = 1) { this->lr(lr); }
};

/// Regularised Newton, the counterpart of CaCuRegNewton. Every step costs a Hessian and a
/// factorisation.
///
///     const auto options = cacute::baselines::RegNewtonOptions().cubic_coefficient(1);
///     cacute::baselines::RegNewton optimizer(model->parameters(), options);
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class RegNewton : public Method<RegNewtonOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute::baselines
