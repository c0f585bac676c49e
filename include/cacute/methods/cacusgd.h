#pragma once

#include <cacute/optimizer.h>

namespace cacute {

struct CaCuSGDOptions : Options<CaCuSGDOptions> {
  static constexpr const char* kMethod = "CaCuSGD";
  CaCuSGDOptions(double lr = 0.1) { this->lr(lr); }

  /// Where the curvature is low, a step has length √(‖g‖ / cubic_coefficient), whatever `lr` is.
  CACUTE_OPTION(double, cubic_coefficient, 10.0, Range::above(0));
  /// Halves a step until the loss at its end is finite, for one more loss and a read a step.
  CACUTE_OPTION(bool, stay_finite, false, Range::any());
};

/// SGD with rate `lr` that takes longer, cubic steps where the batch's curvature is low.
/// For mini-batches. A step costs a gradient and a Hessian-vector product, and reads nothing back
/// from a GPU. It needs a closure, or a `backward` with `create_graph` before the step.
class CaCuSGD : public Method<CaCuSGDOptions> {
 public:
  using Method::Method;

 private:
  bool works_in_place() const override { return true; }
  detail::Move update(detail::InPlaceStep& step) const override;
  const detail::StateLayout& state_layout() const override;
};

}  // namespace cacute
