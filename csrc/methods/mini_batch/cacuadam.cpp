#include <cacute/methods/cacuadamw.h>

#include "methods/mini_batch/adam_direction.h"
#include "methods/mini_batch/directed_step.h"
#include "methods/step_size/step_size_rule.h"

namespace cacute {
namespace {

const detail::StateLayout& adam_state_layout(const detail::Groups& groups) {
  static const detail::DirectedLayout layout(detail::AdamDirection::state_layout());
  return layout.of(groups);
}

}  // namespace

const detail::StateLayout& CaCuAdam::state_layout() const {
  return adam_state_layout(param_groups());
}

detail::Move CaCuAdam::update(detail::InPlaceStep& step) const {
  detail::AdamDirection direction(step);
  return take_directed_step(step, direction, detail::Decay::Coupled);
}

const detail::StateLayout& CaCuAdamW::state_layout() const {
  return adam_state_layout(param_groups());
}

detail::Move CaCuAdamW::update(detail::InPlaceStep& step) const {
  detail::AdamDirection direction(step);
  return take_directed_step(step, direction, detail::Decay::Decoupled);
}

bool CaCuAdamW::evaluates_once(const detail::State& state) const {
  return !options().stay_finite() && !detail::StepSizeRule::is_curvature_due(param_groups(), state);
}

}  // namespace cacute
