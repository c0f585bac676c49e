#pragma once

#include <cacute/families/newton.h>

namespace cacute::baselines {

/// The options of AdaNPlus.
struct AdaNPlusOptions : NewtonOptions<AdaNPlusOptions> {
  static constexpr const char* kMethod = "AdaNPlus";
  AdaNPlusOptions(double lr = 1) { this->lr(lr); }

  /// The first cubic coefficient. It adapts.
  CACUTE_OPTION(double, cubic_coefficient, 1.0, Range::above(0));
};

/// Regularised Newton that estimates its cubic coefficient from the last step, the counterpart of
/// CaCuAdaNPlus. A step costs a Hessian, a factorisation and two gradients, and may raise the loss.
///
///     cacute::baselines::AdaNPlus optimizer(model->parameters());
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class AdaNPlus : public Method<AdaNPlusOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute::baselines
