#pragma once

#include <cacute/drivers.h>

namespace cacute {

/// The options of CaCuSGD. Here `lr` is 0.1 by default.
struct CaCuSGDOptions : Options<CaCuSGDOptions> {
  static constexpr const char* kMethod = "CaCuSGD";
  static constexpr double kDefaultLr = 0.1;
  static constexpr double kDefaultMomentum = 0.9;
  CaCuSGDOptions() { lr() = kDefaultLr; }
  CaCuSGDOptions(double lr) { this->lr(lr); }

  /// Where the curvature is low, a step has length √(‖g‖ / cubic_coefficient). 0 measures it, so
  /// that this length is a share of the parameters' norm.
  CACUTE_OPTION(double, cubic_coefficient, 0.0, Range::at_least(0));
  /// Per group. Whether the rate comes from the curvature, and `lr` / 0.1 only scales the step. It
  /// is false by default for a group that is given an `lr`. It needs a `cubic_coefficient` of 0.
  CACUTE_OPTION(bool, measured_lr, true, Range::any());
  /// Per group. Under a measured rate it grows from here towards 1, which takes a schedule's place.
  /// Otherwise it is that of `torch::optim::SGD`, and 0 by default. 0 keeps no buffer.
  CACUTE_OPTION(double, momentum, kDefaultMomentum, Range::half_open(0, 1));
  /// Halves a step until the loss at its end is finite, for one more loss and a read a step.
  CACUTE_OPTION(bool, stay_finite, false, Range::any());

 public:
  bool measures_rate() const { return measured_lr() && cubic_coefficient() == 0; }

  Scope scope_of(std::string_view name) const override {
    return name == "measured_lr" || name == "momentum" ? Scope::Group : Options::scope_of(name);
  }

  void settle_group_defaults() override {
    if (!was_set("measured_lr") && (was_set("lr") || lr() != kDefaultLr)) {
      measured_lr(false);
    }
    if (!was_set("momentum") && momentum() == kDefaultMomentum && !measures_rate()) {
      momentum(0);
    }
  }
};

/// SGD with momentum, whose rate follows the batch's curvature. With an `lr`, it is the paper's.
/// For mini-batches. A step costs a gradient and a Hessian-vector product, and reads nothing back
/// from a GPU. It needs a closure, or a `backward` with `create_graph` before the step.
///
///     cacute::CaCuSGD optimizer(model->parameters());
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class CaCuSGD : public Method<CaCuSGDOptions, MiniBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Move update(detail::MiniBatchStep& step) const override;
  const detail::StateLayout& state_layout() const override;
  void migrate(Snapshot& snapshot) const override;
};

}  // namespace cacute
