#include <cacute/utils/hand_over.h>

#include <algorithm>
#include <memory>
#include <type_traits>
#include <utility>

#include "base/errors.h"
#include "libtorch/compat.h"
#include "libtorch/operators.h"
#include "methods/handover/adamw_state.h"
#include "methods/mini_batch/adam_direction.h"
#include "optimizer/parameter_states.h"

namespace cacute {
namespace {

bool have_same_shapes(const torch::optim::OptimizerParamGroup& a,
                      const torch::optim::OptimizerParamGroup& b) {
  return std::equal(
      a.params().begin(), a.params().end(), b.params().begin(), b.params().end(),
      [](const auto& one, const auto& other) { return one.sizes() == other.sizes(); });
}

void check_receiver(const Optimizer& from, const torch::optim::AdamW& to,
                    const std::vector<detail::AdamWGroup>& groups) {
  const detail::Groups& own = from.param_groups();
  const char* method = detail::options_of(own[0]).method();
  if (!std::equal(own.begin(), own.end(), to.param_groups().begin(), to.param_groups().end(),
                  have_same_shapes)) {
    detail::refuse("{}: AdamW must have the same groups of parameters to take over", method);
  }
  for (const detail::AdamWGroup& group : groups) {
    if (group.maximize) {
      detail::refuse("{}: LibTorch's AdamW cannot maximize, so it cannot take over", method);
    }
    if (group.weight_decay != 0 && group.is_decoupled == false) {
      detail::refuse("{}: its weight decay is a term of the loss, and AdamW's is not", method);
    }
  }
}

std::unique_ptr<torch::optim::AdamWParamState> held_by_adamw(const ParameterState& moments,
                                                             const at::Tensor& parameter) {
  const auto copy_of = [&](const detail::TensorField& field) {
    return at::empty_like(parameter).copy_(moments.tensors.at(field.name));
  };
  auto state = std::make_unique<torch::optim::AdamWParamState>();
  state->step(static_cast<std::int64_t>(detail::number_in(moments, detail::kStepCount)));
  state->exp_avg(copy_of(detail::kGradientMean));
  state->exp_avg_sq(copy_of(detail::kGradientMeanSquare));
  return state;
}

}  // namespace

void hand_over(const Optimizer& from, torch::optim::AdamW& to) {
  const at::NoGradGuard no_grad;
  const detail::StatesByPosition own = from.snapshot().parameters;
  const std::vector<detail::AdamWGroup> groups = detail::groups_for_adamw(from.param_groups(), own);
  check_receiver(from, to, groups);

  using States = std::decay_t<decltype(to.state())>;
  States states;
  const detail::Tensors parameters = detail::all_parameters(to.param_groups());
  for (const auto& [position, state] : own) {
    const ParameterState moments = detail::state_for_adamw(state);
    if (!detail::is_empty(moments)) {
      states[detail::state_key<States>(parameters[position])] =
          held_by_adamw(moments, parameters[position]);
    }
  }
  to.state().swap(states);
  for (std::size_t i = 0; i < groups.size(); ++i) {
    static_cast<torch::optim::AdamWOptions&>(to.param_groups()[i].options())
        .lr(groups[i].lr)
        .betas({groups[i].beta1, groups[i].beta2})
        .eps(groups[i].eps)
        .weight_decay(groups[i].weight_decay)
        .amsgrad(false);
  }
}

}  // namespace cacute
