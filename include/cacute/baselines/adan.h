#pragma once

#include <cacute/families/newton.h>

namespace cacute::baselines {

/// The options of AdaN.
struct AdaNOptions : AdaptiveNewtonOptions<AdaNOptions> {
  static constexpr const char* kMethod = "AdaN";
  AdaNOptions(double lr = 1) { this->lr(lr); }
};

/// Regularised Newton with a search, the counterpart of CaCuAdaN. A step costs a Hessian, and a
/// factorisation and a gradient for each trial.
///
///     cacute::baselines::AdaN optimizer(model->parameters());
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class AdaN : public Method<AdaNOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute::baselines
