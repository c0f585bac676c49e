#include "methods/mini_batch/directed_step.h"

#include <algorithm>
#include <vector>

#include "methods/step_size/step_size_rule.h"

namespace cacute::detail {
namespace {

/// For each slot, the weight decay that is not a term of the loss.
std::vector<double> decoupled_decays(InPlaceStep& step, Decay decay) {
  const std::vector<double> given = by_group(step.groups(), "weight_decay");
  std::vector<double> decays;
  decays.reserve(step.slots().size());
  for (const Slot& slot : step.slots()) {
    decays.push_back(decay == Decay::Decoupled ? given[slot.group] : 0);
  }
  return decays;
}

/// A zero gradient is no end while the decay still pulls.
bool goes_on_despite(Status status, const OptionSet& options, const std::vector<double>& decays) {
  return status == Status::Converged && std::get<double>(options.get("tolerance_grad")) == 0 &&
         std::any_of(decays.begin(), decays.end(), [](double decay) { return decay > 0; });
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
  const std::vector<double> decays = decoupled_decays(step, decay);
  StepSizeRule rule(step);

  const std::optional<Status> status = rule.examine_start();
  if (status && !goes_on_despite(*status, options_of(step.groups()[0]), decays)) {
    return Move::stop(*status);
  }
  rule.count_step();
  if (!direction.prepare()) {
    return Move::stop(Status::NonFinite);
  }
  rule.choose_caps();
  if (is_curvature_due && !rule.measure_curvature(direction)) {
    return Move::stop(Status::NonFinite);
  }
  std::vector<double> step_sizes = rule.step_sizes();
  Move move = descend(step, direction, decays, step_sizes);
  if (move.moved()) {
    rule.record(step_sizes, move.report);
  }
  rule.report_model(move.report);
  return move;
}

}  // namespace

Move take_directed_step(InPlaceStep& step, Direction& direction, Decay decay) {
  Move move = take_stages(step, direction, decay);
  // A step that did not move reports 0 for each group.
  move.report.effective_rates.resize(step.groups().size());
  return move;
}

}  // namespace cacute::detail
