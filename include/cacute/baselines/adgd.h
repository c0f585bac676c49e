#pragma once

#include <cacute/optimizer.h>

namespace cacute::baselines {

struct AdGDOptions : Options<AdGDOptions> {
  static constexpr const char* kMethod = "AdGD";
  AdGDOptions(double lr = 1) { this->lr(lr); }

  CACUTE_OPTION(double, initial_step, 1e-6, Range::above(0));
};

/// Gradient descent with a step size from the last two gradients, to compare with CaCuAdGD.
/// A step costs two gradients and a loss, and may raise the loss.
class AdGD : public Method<AdGDOptions> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute::baselines
