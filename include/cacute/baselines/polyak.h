#pragma once

#include <cacute/drivers.h>

namespace cacute::baselines {

/// The options of Polyak.
struct PolyakOptions : Options<PolyakOptions> {
  static constexpr const char* kMethod = "Polyak";
  PolyakOptions(double lr = 1) { this->lr(lr); }

  /// The least loss, with weight decay. At or below it, a step reports `Converged`.
  CACUTE_OPTION(double, optimal_loss, kRequired, Range::any());
};

/// Gradient descent with Polyak's step size, for a loss whose least value is known.
/// A step costs a gradient and a loss, and may raise the loss.
///
///     const auto options = cacute::baselines::PolyakOptions().optimal_loss(0);
///     cacute::baselines::Polyak optimizer(model->parameters(), options);
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class Polyak : public Method<PolyakOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute::baselines
