#include <cacute/methods/cacuadam.h>
#include <cacute/methods/cacuadamw.h>

#include "methods/mini_batch/adam_direction.h"
#include "methods/stages/directed_step.h"

namespace cacute {
namespace {

const detail::StateLayout& adam_state_layout(const detail::AdamGroups& groups) {
  static const detail::DirectedLayout layout(detail::AdamDirection::state_layout());
  return layout.of(groups);
}

detail::Move take_adam_step(detail::MiniBatchStep& step, const detail::AdamGroups& groups) {
  detail::AdamDirection direction(step, groups);
  return take_directed_step(step, groups, direction);
}

}  // namespace

const detail::StateLayout& CaCuAdam::state_layout() const {
  return adam_state_layout(detail::adam_settings<OptionsType>(param_groups()));
}

detail::Move CaCuAdam::update(detail::MiniBatchStep& step) const {
  return take_adam_step(step, detail::adam_settings<OptionsType>(param_groups()));
}

const detail::StateLayout& CaCuAdamW::state_layout() const {
  return adam_state_layout(detail::adam_settings<OptionsType>(param_groups()));
}

detail::Move CaCuAdamW::update(detail::MiniBatchStep& step) const {
  return take_adam_step(step, detail::adam_settings<OptionsType>(param_groups()));
}

}  // namespace cacute
