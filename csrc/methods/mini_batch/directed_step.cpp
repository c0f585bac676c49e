#include "methods/mini_batch/directed_step.h"

#include <algorithm>
#include <vector>

#include "methods/averaging/averaging.h"
#include "methods/averaging/outside_changes.h"
#include "methods/mini_batch/row_updates.h"
#include "methods/step_size/step_size_rule.h"

namespace cacute::detail {
namespace {

/// For each group, the weight decay that is not a term of the loss.
std::vector<double> decoupled_decays(const InPlaceStep& step, Decay decay) {
  return decay == Decay::Decoupled ? by_group(step.groups(), "weight_decay")
                                   : std::vector<double>(step.groups().size());
}

/// As under AdamW, a zero gradient is no end while the decay or the momentum still pulls.
bool goes_on_despite(Status status, InPlaceStep& step, Decay decay) {
  if (status != Status::Converged || decay != Decay::Decoupled ||
      by_group(step.groups(), "tolerance_grad")[0] > 0) {
    return false;
  }
  const std::vector<double> decays = by_group(step.groups(), "weight_decay");
  return std::any_of(step.slots().begin(), step.slots().end(), [&](const Slot& slot) {
    return decays[slot.group] > 0 || slot.state[kStepCount] > 0;
  });
}

/// Later steps are better, and under a schedule the shorter ones add less.
std::vector<double> weights_in_average(InPlaceStep& step) {
  std::vector<double> weights;
  weights.reserve(step.slots().size());
  for (const Slot& slot : step.slots()) {
    weights.push_back(slot.state[kStepCount] * step.lr(slot) * step.lr(slot));
  }
  return weights;
}

/// Moves by the step sizes, or by a fraction of them under `stay_finite`. It leaves in `step_sizes`
/// those that it took.
Move descend(InPlaceStep& step, Direction& direction, const std::vector<double>& decays,
             std::vector<double>& step_sizes) {
  Slots& slots = step.slots();
  const bool averages = is_on_in_any(step.groups(), "averaging");
  const std::vector<double> shares = averages ? choose_shares(step, weights_in_average(step))
                                              : std::vector<double>(slots.size(), 1);
  std::vector<Tensors> written = direction.written_state();
  written.push_back(averages ? slots.state(kAverage) : Tensors(slots.size()));

  const std::vector<double> whole = step_sizes;
  std::vector<Stride> strides(whole.size());
  const auto move_by = [&](double fraction) {
    for (std::size_t i = 0; i < whole.size(); ++i) {
      step_sizes[i] = fraction * whole[i];
      // The pull of the lead is part of the move, and must shrink with it.
      const double share = shares[i] == 1 ? 1 : fraction * shares[i];
      strides[i] = {step_sizes[i], std::max(1 - step_sizes[i] * decays[i], 0.0), share};
    }
    direction.move(Descent(slots, strides, written.back()));
  };
  Move move = step.apply(move_by, is_on_in_any(step.groups(), "stay_finite"), written);
  if (averages && move.moved()) {
    expect_gaps(step, strides);
    keep_last_samples(slots, step.sharding());
  }
  return move;
}

Move take_stages(InPlaceStep& step, Direction& direction, Decay decay) {
  const bool is_curvature_due = StepSizeRule::is_curvature_due(step.groups(), step.state());
  step.open(is_curvature_due, decay);
  if (is_on_in_any(step.groups(), "averaging")) {
    begin_averaged_step(step);
  }
  StepSizeRule rule(step);

  const std::optional<Status> status = rule.examine_start();
  if (status && !goes_on_despite(*status, step, decay)) {
    return Move::stop(*status);
  }
  rule.choose_caps();
  if (!direction.prepare(rule.paces())) {
    return Move::stop(Status::NonFinite);
  }
  if (is_curvature_due && !rule.measure_curvature(direction)) {
    return Move::stop(Status::NonFinite);
  }
  std::vector<double> step_sizes = rule.step_sizes();
  const std::vector<double> decays = rule.decays(decoupled_decays(step, decay));
  Move move = descend(step, direction, decays, step_sizes);
  if (move.moved()) {
    rule.record(step_sizes, decays, move);
    direction.finish();
    record_row_updates(step);
    move.hint = hint_on_sparse_updates(step);
  }
  rule.report_model(move.report);
  return move;
}

}  // namespace

DirectedLayout::DirectedLayout(const StateLayout& of_direction) {
  const StateLayout plain =
      StepSizeRule::state_layout() + of_direction + StateLayout{{}, {}, {&kRemainder}};
  const StateLayout averaged = plain + averaging_layout();
  layouts_ = {{{plain, plain + row_update_layout()}, {averaged, averaged + row_update_layout()}}};
}

const StateLayout& DirectedLayout::of(const Groups& groups) const {
  return layouts_.at(is_on_in_any(groups, "averaging") ? 1 : 0)
      .at(is_on_in_any(groups, "sparse_updates") ? 1 : 0);
}

Move take_directed_step(InPlaceStep& step, Direction& direction, Decay decay) {
  Move move = take_stages(step, direction, decay);
  // A step that did not move reports 0 for each group.
  move.report.effective_rates.resize(step.groups().size());
  move.report.measured_factors.resize(step.groups().size());
  return move;
}

}  // namespace cacute::detail
