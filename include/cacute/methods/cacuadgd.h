#pragma once

#include <cacute/optimizer.h>

namespace cacute {

struct CaCuAdGDOptions : WithReach<Options<CaCuAdGDOptions>> {
  static constexpr const char* kMethod = "CaCuAdGD";
  CaCuAdGDOptions(double lr = 1) { this->lr(lr); }

  /// The first cubic coefficient. It adapts, and is best left small.
  CACUTE_OPTION(double, cubic_coefficient, 1e-8, Range::above(0));
  /// In the quadratic regime, a step is 4α/3 of the way to the least loss along the gradient.
  CACUTE_OPTION(double, alpha, 0.7, Range::open(0, 1));
  CACUTE_OPTION(std::int64_t, max_trials, 200, Range::at_least(1));
};

/// Gradient descent that measures its own step length, and never raises the loss.
/// For full batches, where memory allows no history. A step costs a gradient, a Hessian-vector
/// product and one or two losses.
class CaCuAdGD : public Method<CaCuAdGDOptions> {
 public:
  using Method::Method;

 private:
  detail::Opening opening(const detail::Step& step) const override;
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute
