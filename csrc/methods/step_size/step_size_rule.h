#pragma once

#include <cacute/report.h>

#include <cstdint>
#include <optional>
#include <vector>

#include "methods/step_size/direction.h"
#include "methods/step_size/layer_records.h"
#include "optimizer/in_place_step.h"

namespace cacute::detail {

/// How far each slot moves in one step, along any `Direction`. Each slot has a cap that is guessed
/// from the weights. The gradients, and the curvature if it is known, decide what it really takes.
///
/// The method must have the options `cubic_coefficient`, `overshoot`, `warmup_steps`,
/// `curvature_interval`, `scale`, `pretrained`, `unit_lr` and `averaging`. A step calls the stages
/// in the order in which they stand here.
class StepSizeRule {
 public:
  static StateLayout state_layout();
  /// Whether the next step measures the curvature, if the loss has any to give.
  static bool is_curvature_due(const Groups& groups, const State& state);

  /// The step must be open.
  explicit StepSizeRule(InPlaceStep& step);

  /// Reads the gradients' norms, and how far the slots have come. Returns the status if the step
  /// ends here.
  std::optional<Status> examine_start();
  /// Judges the slots that are new or were replaced, counts the step, and weighs the evidence.
  void choose_caps();
  /// Each slot's step size if nothing holds it back, before its `lr`.
  std::vector<double> paces() const;
  /// Updates the moving averages of slope and curvature. False if either is not finite.
  bool measure_curvature(const Direction& direction);
  /// One for each slot, with its `lr` and its warm-up.
  std::vector<double> step_sizes() const;
  /// What each slot takes of a decoupled weight decay, which is given for each group.
  std::vector<double> decays(const std::vector<double>& by_group) const;
  /// Notes the step sizes that were really taken, and reports them.
  void record(const std::vector<double>& step_sizes, const std::vector<double>& decays, Move& move);
  /// Adds what is known also of a step that stalled.
  void report_model(StepReport& report) const;

 private:
  struct GroupOptions {
    double cubic_coefficient;
    double overshoot;
    std::int64_t warmup_steps;
    double scale;
    std::optional<bool> pretrained;
    double unit_lr;
  };

  struct AdjustedCap {
    double step_size = 0;
    Regime regime = Regime::Cubic;
  };

  bool is_guessed(const Slot& slot) const { return options_[slot.group].cubic_coefficient == 0; }
  void guess();
  void judge_new_slots();
  void keep_or_give_up_paces();
  void count_step();
  /// The longest cap after the curvature has adjusted it, under one group's options.
  AdjustedCap adjusted_cap(const GroupOptions& options) const;
  /// The mean over the entries of each group, of a figure for each slot. 0 if it did not move.
  std::vector<double> means_by_group(const std::vector<double>& figures) const;

  InPlaceStep& step_;
  Slots& slots_;
  State& state_;
  std::vector<GroupOptions> options_;
  /// Whether any group takes its caps from its layers. The block after this is empty otherwise.
  bool follows_layers_;
  bool averages_;

  std::vector<bool> had_start_;
  std::optional<NewStarts> new_starts_;
  Displacements displacements_;
  std::vector<Guess> guesses_;
  bool has_trained_layer_ = false;
  /// A new network under averaging takes longer steps. It starts on them sooner too, since the
  /// average lags behind.
  bool is_bold_ = false;

  /// Each slot's guess after ageing, or the cap of its cubic coefficient.
  std::vector<double> caps_;
  double longest_cap_ = 0;
  /// The cubic coefficient that goes with the longest cap.
  double cubic_coefficient_ = 0;
  double measured_curvature_ = StepReport::kUnknown;
};

}  // namespace cacute::detail
