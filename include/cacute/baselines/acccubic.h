#pragma once

#include <cacute/families/newton.h>

namespace cacute::baselines {

/// The options of AccCubic.
struct AccCubicOptions : FixedNewtonOptions<AccCubicOptions> {
  static constexpr const char* kMethod = "AccCubic";
  AccCubicOptions(double lr = 1) { this->lr(lr); }
};

/// Accelerated cubic Newton, the counterpart of AccCaCuN. Every step costs a Hessian, its
/// eigenvectors and three gradients.
///
///     const auto options = cacute::baselines::AccCubicOptions().cubic_coefficient(1);
///     cacute::baselines::AccCubic optimizer(model->parameters(), options);
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class AccCubic : public Method<AccCubicOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute::baselines
