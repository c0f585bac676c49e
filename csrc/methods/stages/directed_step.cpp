#include "methods/stages/directed_step.h"

#include <algorithm>
#include <vector>

#include "methods/stages/apply.h"
#include "methods/stages/layer_state.h"
#include "methods/stages/measure.h"
#include "methods/stages/row_updates.h"

namespace cacute::detail {
namespace {

bool any_updates_rows(const AdamGroups& groups) {
  return std::any_of(groups.begin(), groups.end(), std::mem_fn(&AdamSettings::sparse_updates));
}

/// All that follows a move which stands.
void conclude(MiniBatchStep& step, const AdamGroups& groups, Layers& layers) {
  store(layers, groups[0].averaging, step.views());
  step.state().set(kStepsTaken, step.state().number(kStepsTaken, 0) + 1);
  if (any_updates_rows(groups)) {
    record_row_updates(step.views());
  }
}

Move take_stages(MiniBatchStep& step, const AdamGroups& groups, Direction& direction) {
  const bool averages = groups[0].averaging;
  step.open(/*curvature_follows=*/false, {groups.begin(), groups.end()});
  Layers layers = layers_of(step.views(), averages);
  const Layers resting = resting_layers_of(step.sharding());

  auto [status, figures] = measure(step, layers, groups);
  if (status) {
    return Move::stop(*status);
  }

  Plan plan = decide(figures, layers, resting, groups);
  while (!plan.replaced.empty()) {
    start_anew(plan.replaced, step, layers, figures);
    plan = decide(figures, layers, resting, groups);
  }
  store(layers, averages, step.views());
  direction.prepare(plan);

  Move move = apply(plan, step, direction, averages);
  if (move.moved()) {
    note_move(plan, move.report.step_size, layers, groups, move.report);
    conclude(step, groups, layers);
    move.failure = plan.failure;
    move.hint = hint_on_sparse_updates(step);
  }
  return move;
}

}  // namespace

DirectedLayout::DirectedLayout(const StateLayout& of_direction) {
  const StateLayout plain = step_size_layout() + of_direction + StateLayout{{}, {&kRemainder}};
  const StateLayout averaged = plain + averaging_layout();
  layouts_ = {{{plain, plain + row_update_layout()}, {averaged, averaged + row_update_layout()}}};
}

const StateLayout& DirectedLayout::of(const AdamGroups& groups) const {
  return layouts_.at(groups[0].averaging ? 1 : 0).at(any_updates_rows(groups) ? 1 : 0);
}

Move take_directed_step(MiniBatchStep& step, const AdamGroups& groups, Direction& direction) {
  Move move = take_stages(step, groups, direction);
  // A step that did not move reports 0 for each group.
  move.report.effective_rates.resize(groups.size());
  move.report.measured_factors.resize(groups.size());
  return move;
}

}  // namespace cacute::detail
