#pragma once

#include <cacute/families/newton.h>

namespace cacute::baselines {

/// The options of Cubic.
struct CubicOptions : FixedNewtonOptions<CubicOptions> {
  static constexpr const char* kMethod = "Cubic";
  CubicOptions(double lr = 1) { this->lr(lr); }
};

/// Cubic Newton, the counterpart of CaCuN. Every step costs a Hessian and its eigenvectors.
///
///     const auto options = cacute::baselines::CubicOptions().cubic_coefficient(1);
///     cacute::baselines::Cubic optimizer(model->parameters(), options);
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class Cubic : public Method<CubicOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute::baselines
