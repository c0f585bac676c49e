#pragma once

#include <cacute/optimizer.h>

namespace cacute {

struct CaCuSGDOptions : Options<CaCuSGDOptions> {
  static constexpr const char* kMethod = "CaCuSGD";
  static constexpr double kDefaultLr = 0.1;
  CaCuSGDOptions() { lr() = kDefaultLr; }
  CaCuSGDOptions(double lr) { this->lr(lr); }

  /// Where the curvature is low, a step has length √(‖g‖ / cubic_coefficient). 0 measures it, so
  /// that this length is a share of the parameters' norm.
  CACUTE_OPTION(double, cubic_coefficient, 0.0, Range::at_least(0));
  /// Per group. Whether the rate comes from the curvature, and `lr` / 0.1 only scales the step. It
  /// is false by default for a group that is given an `lr`. It needs a `cubic_coefficient` of 0.
  CACUTE_OPTION(bool, measured_lr, true, Range::any());
  /// Halves a step until the loss at its end is finite, for one more loss and a read a step.
  CACUTE_OPTION(bool, stay_finite, false, Range::any());

 public:
  Scope scope_of(std::string_view name) const override {
    return name == "measured_lr" ? Scope::Group : Options::scope_of(name);
  }

  void settle_group_defaults() override {
    if (!was_set("measured_lr") && (was_set("lr") || lr() != kDefaultLr)) {
      measured_lr(false);
    }
  }
};

/// SGD that takes longer, cubic steps where the batch's curvature is low.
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
