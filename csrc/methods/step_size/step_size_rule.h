#pragma once

#include <cacute/report.h>

#include <cstdint>
#include <optional>
#include <vector>

#include "methods/step_size/direction.h"
#include "optimizer/in_place_step.h"

namespace cacute::detail {

/// How far each slot moves in one step, along any `Direction`. Each slot has a cap on its step
/// size. The curvature adjusts the longest cap, and the others keep their proportion.
///
/// The method must have the options `cubic_coefficient`, `overshoot`, `warmup_steps` and
/// `curvature_interval`. A step calls the stages in the order in which they stand here.
class StepSizeRule {
 public:
  static StateLayout state_layout();
  /// Whether the next step measures the curvature, if the loss has any to give.
  static bool is_curvature_due(const Groups& groups, const State& state);

  /// The step must be open.
  explicit StepSizeRule(InPlaceStep& step);

  /// Reads the norms of the gradients and the layers. Returns the status if the step ends here.
  std::optional<Status> examine_start();
  /// Advances the method's count, and each slot's.
  void count_step();
  void choose_caps();
  /// Updates the moving averages of slope and curvature. False if either is not finite.
  bool measure_curvature(const Direction& direction);
  /// One for each slot, with its `lr` and its warm-up.
  std::vector<double> step_sizes() const;
  /// Notes the step sizes that were really taken, and reports them.
  void record(const std::vector<double>& step_sizes, StepReport& report);
  /// Adds what is known also of a step that stalled.
  void report_model(StepReport& report) const;

 private:
  struct GroupOptions {
    double cubic_coefficient;
    double overshoot;
    std::int64_t warmup_steps;
  };

  /// How many times a step may be its cap, and the length that `overshoot` allows.
  struct Leeway {
    double over_cap = 1;
    double over_overshoot = 1;
  };

  struct AdjustedCap {
    double step_size = 0;
    Regime regime = Regime::Cubic;
  };

  Leeway leeway() const;
  /// The longest cap after the curvature has adjusted it, under one group's options.
  AdjustedCap adjusted_cap(const GroupOptions& options, const Leeway& most) const;
  /// The mean step size over the entries of each group that moved.
  std::vector<double> effective_rates(const std::vector<double>& step_sizes) const;

  InPlaceStep& step_;
  Slots& slots_;
  State& state_;
  std::vector<GroupOptions> options_;
  /// Whether any group takes its caps from its layers.
  bool follows_layers_;

  /// Counted from 1.
  std::int64_t step_number_ = 0;
  double longest_cap_ = 0;
  /// The cubic coefficient that goes with the longest cap.
  double cubic_coefficient_ = 0;
  /// Each slot's cap over the longest, times its `lr`.
  std::vector<double> relative_caps_;
  double measured_curvature_ = StepReport::kUnknown;
};

}  // namespace cacute::detail
