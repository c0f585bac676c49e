#pragma once

#include <cacute/optimizer.h>

namespace cacute {

struct CaCuAdamOptions : Options<CaCuAdamOptions> {
  static constexpr const char* kMethod = "CaCuAdam";
  CaCuAdamOptions(double lr = 1) { this->lr(lr); }

  CACUTE_OPTION(double, beta1, 0.9, Range::half_open(0, 1));
  CACUTE_OPTION(double, beta2, 0.999, Range::half_open(0, 1));
  /// Adam's ε, relative to the gradient's root mean square, so that the loss's scale is immaterial.
  CACUTE_OPTION(double, eps, 1e-6, Range::above(0));
  /// The step size as a multiple of the one that would minimise a batch's loss without momentum.
  CACUTE_OPTION(double, overshoot, 7.0, Range::above(0));
  /// Relative to the slope: with no curvature, the step size is 1 / √cubic_coefficient.
  CACUTE_OPTION(double, cubic_coefficient, 2500.0, Range::above(0));
  /// After the first ten steps, the curvature is measured once in this many.
  CACUTE_OPTION(std::int64_t, curvature_interval, 20, Range::at_least(1));
  /// The step size rises linearly over this many steps.
  CACUTE_OPTION(std::int64_t, warmup_steps, 20, Range::at_least(0));
  /// Halves a step until the loss at its end is finite, for one more loss a step.
  CACUTE_OPTION(bool, stay_finite, false, Range::any());
};

/// Adam's direction, with a step size from measured curvature. Not in the paper.
/// The first choice for mini-batches. A step costs a gradient, and now and then a Hessian-vector
/// product. It also works with no closure, after `backward` with `create_graph`.
class CaCuAdam : public Method<CaCuAdamOptions> {
 public:
  using Method::Method;

 private:
  detail::Opening opening(const detail::Step& step) const override;
  bool works_without_closure() const override { return true; }
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute
