// `eval` and `train`.

#include <ATen/autocast_mode.h>
#include <ATen/core/grad_mode.h>
#include <c10/core/InferenceMode.h>

#include <unordered_set>
#include <utility>

#include "libtorch/tensor_internals.h"
#include "optimizer/groups.h"
#include "optimizer/optimizer_impl.h"

namespace cacute {
namespace {

/// A view for each parameter that has a state, even if it has been frozen since.
detail::ParameterViews views_with_state(const detail::Groups& groups,
                                        const detail::StateLayout& layout,
                                        detail::ParameterStates& states,
                                        const detail::Sharding* sharding) {
  std::vector<detail::ParameterView> views;
  std::unordered_set<const void*> seen;
  std::size_t position = 0;
  for (std::size_t group = 0; group < groups.size(); ++group) {
    for (const at::Tensor& parameter : groups[group].params()) {
      detail::ParameterView view;
      view.parameter = parameter;
      view.position = position++;
      view.group = group;
      view.options = &detail::options_of(groups[group]);
      view.sparse_updates = detail::is_on(*view.options, "sparse_updates");
      view.shard = sharding != nullptr ? &sharding->shards.at(view.position) : nullptr;
      detail::FieldValues values = states.draft_for(view, layout);
      if (!values.are_all_missing() && seen.insert(detail::identity_of(parameter)).second) {
        view.state = detail::CheckedState(layout, std::move(values),
                                          {*view.options, view.position, parameter, view.shape()});
        views.push_back(std::move(view));
      }
    }
  }
  return detail::ParameterViews(std::move(views));
}

}  // namespace

void Optimizer::Impl::set_mode(Optimizer& optimizer, detail::Mode wanted,
                               const detail::Sharding* sharding) {
  if (mode == wanted || !optimizer.averages()) {
    return;
  }
  // Validation often runs in inference mode, whose tensors a later step could not write.
  const c10::InferenceMode ordinary_tensors(false);
  const at::NoGradGuard no_grad;
  detail::HeldStates held(optimizer);
  detail::ParameterStates& states = lent_states != nullptr ? *lent_states : held;
  const detail::StateLayout& layout = optimizer.state_layout();
  detail::ParameterViews views =
      views_with_state(optimizer.param_groups(), layout, states, sharding);
  optimizer.switch_values(views, wanted, mode);
  states.keep(views, layout);
  mode = wanted;
  at::autocast::clear_cache();
}

}  // namespace cacute
