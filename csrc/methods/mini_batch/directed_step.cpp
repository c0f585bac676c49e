#include "methods/mini_batch/directed_step.h"

#include <algorithm>
#include <vector>

#include "methods/step_size/step_size_rule.h"

namespace cacute::detail {
namespace {

/// For each group, the weight decay that is not a term of the loss.
std::vector<double> decoupled_decays(const InPlaceStep& step, Decay decay) {
  return decay == Decay::Decoupled ? by_group(step.groups(), "weight_decay")
                                   : std::vector<double>(step.groups().size());
}

/// A zero gradient is no end while the decay still pulls.
bool goes_on_despite(Status status, InPlaceStep& step, const std::vector<double>& group_decays) {
  return status == Status::Converged && by_group(step.groups(), "tolerance_grad")[0] == 0 &&
         std::any_of(step.slots().begin(), step.slots().end(),
                     [&](const Slot& slot) { return group_decays[slot.group] > 0; });
}

/// Moves by the step sizes, or by a fraction of them under `stay_finite`. It leaves in `step_sizes`
/// those that it took.
Move descend(InPlaceStep& step, Direction& direction, const std::vector<double>& decays,
             std::vector<double>& step_sizes) {
  const std::vector<double> whole = step_sizes;
  std::vector<double> shrinks(whole.size());
  const auto move_by = [&](double fraction) {
    for (std::size_t i = 0; i < whole.size(); ++i) {
      step_sizes[i] = fraction * whole[i];
      shrinks[i] = std::max(1 - step_sizes[i] * decays[i], 0.0);
    }
    direction.move(step_sizes, shrinks);
  };
  const bool stay_finite = std::get<bool>(options_of(step.groups()[0]).get("stay_finite"));
  return step.apply(move_by, stay_finite, direction.written_state());
}

Move take_stages(InPlaceStep& step, Direction& direction, Decay decay) {
  const bool is_curvature_due = StepSizeRule::is_curvature_due(step.groups(), step.state());
  step.open(is_curvature_due, decay);
  const std::vector<double> group_decays = decoupled_decays(step, decay);
  StepSizeRule rule(step);

  const std::optional<Status> status = rule.examine_start();
  if (status && !goes_on_despite(*status, step, group_decays)) {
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
  const std::vector<double> decays = rule.decays(group_decays);
  Move move = descend(step, direction, decays, step_sizes);
  if (move.moved()) {
    rule.record(step_sizes, decays, move);
  }
  rule.report_model(move.report);
  return move;
}

}  // namespace

Move take_directed_step(InPlaceStep& step, Direction& direction, Decay decay) {
  Move move = take_stages(step, direction, decay);
  // A step that did not move reports 0 for each group.
  move.report.effective_rates.resize(step.groups().size());
  move.report.measured_factors.resize(step.groups().size());
  return move;
}

}  // namespace cacute::detail
