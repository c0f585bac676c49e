#pragma once

#include <cacute/drivers.h>

namespace cacute::baselines {

/// The options of AdGD.
struct AdGDOptions : Options<AdGDOptions> {
  static constexpr const char* kMethod = "AdGD";
  AdGDOptions(double lr = 1) { this->lr(lr); }

  /// The first step size, in the loss's units.
  CACUTE_OPTION(double, initial_step, 1e-6, Range::above(0));
};

/// Gradient descent with a step size from the last two gradients, to compare with CaCuAdGD.
/// A step costs two gradients and a loss, and may raise the loss.
///
///     cacute::baselines::AdGD optimizer(model->parameters());
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class AdGD : public Method<AdGDOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute::baselines
