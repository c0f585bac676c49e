// `eval` and `train`.

#include <ATen/core/grad_mode.h>
#include <c10/core/InferenceMode.h>

#include <unordered_set>
#include <utility>

#include "drivers/mini_batch_driver.h"
#include "libtorch/dispatch_modes.h"
#include "libtorch/tensor_internals.h"

namespace cacute::detail {
namespace {

/// A view for each parameter that has a state, even if it has been frozen since.
ParameterViews views_with_state(const Groups& groups, const StateLayout& layout,
                                ParameterStates& states, const Sharding* sharding) {
  std::vector<ParameterView> views;
  std::unordered_set<const void*> seen;
  std::size_t position = 0;
  for (std::size_t group = 0; group < groups.size(); ++group) {
    for (const at::Tensor& parameter : groups[group].params()) {
      ParameterView view;
      view.parameter = parameter;
      view.position = position++;
      view.group = group;
      view.options = &options_of(groups[group]);
      view.sparse_updates = is_on(*view.options, "sparse_updates");
      view.shard = sharding != nullptr ? &sharding->shards.at(view.position) : nullptr;
      FieldValues values = states.draft_for(view, layout);
      if (!values.are_all_missing() && seen.insert(identity_of(parameter)).second) {
        view.state = CheckedState(layout, std::move(values),
                                  {*view.options, view.position, parameter, view.shape()});
        views.push_back(std::move(view));
      }
    }
  }
  return ParameterViews(std::move(views));
}

}  // namespace

void MiniBatchDriver::set_mode(Mode wanted, const Sharding* sharding) {
  if (mode_ == wanted || !is_on(options(), "averaging")) {
    return;
  }
  // Validation often runs in inference mode, whose tensors a later step could not write.
  const c10::InferenceMode ordinary_tensors(false);
  const at::NoGradGuard no_grad;
  HeldStates held(optimizer());
  ParameterStates& states = lent_states_ != nullptr ? *lent_states_ : held;
  const StateLayout& layout = state_layout();
  ParameterViews views = views_with_state(groups(), layout, states, sharding);
  rule().switch_values(views, wanted, mode_);
  states.keep(views, layout);
  mode_ = wanted;
  clear_autocast_cache();
}

}  // namespace cacute::detail
