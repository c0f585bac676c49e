#pragma once

#include <cacute/optimizer.h>

namespace cacute::baselines {

struct PolyakOptions : Options<PolyakOptions> {
  static constexpr const char* kMethod = "Polyak";
  PolyakOptions(double lr = 1) { this->lr(lr); }

  /// The least loss, with weight decay. At or below it, a step reports `Converged`.
  CACUTE_OPTION(double, optimal_loss, kRequired, Range::any());
};

/// Gradient descent with Polyak's step size, for a loss whose least value is known.
/// A step costs a gradient and a loss, and may raise the loss.
class Polyak : public Method<PolyakOptions> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute::baselines
