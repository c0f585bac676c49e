#include "optimizer/parameter_states.h"

#include <memory>
#include <type_traits>
#include <utility>

#include "libtorch/compat.h"
#include "libtorch/tensor_internals.h"

namespace cacute::detail {
namespace {

struct HeldState : torch::optim::OptimizerCloneableParamState<HeldState> {
  explicit HeldState(const at::Tensor& owner) : parameter(owner) {}

  ParameterState state;
  /// It keeps the address, which is the key, from being given to another tensor.
  WeakTensor parameter;
};

auto key_of(const torch::optim::Optimizer& optimizer, const at::Tensor& parameter) {
  return state_key<std::decay_t<decltype(optimizer.state())>>(parameter);
}

HeldState* find_held(const torch::optim::Optimizer& optimizer, const at::Tensor& parameter) {
  const auto entry = optimizer.state().find(key_of(optimizer, parameter));
  return entry == optimizer.state().end() ? nullptr : dynamic_cast<HeldState*>(entry->second.get());
}

}  // namespace

const ParameterState& HeldStates::of(const torch::optim::Optimizer& optimizer,
                                     const at::Tensor& parameter) {
  static const ParameterState none;
  const HeldState* held = find_held(optimizer, parameter);
  return held != nullptr ? held->state : none;
}

void HeldStates::set(const at::Tensor& parameter, ParameterState state) {
  if (is_empty(state)) {
    optimizer_.state().erase(key_of(optimizer_, parameter));
    return;
  }
  auto held = std::make_unique<HeldState>(parameter);
  held->state = std::move(state);
  optimizer_.state()[key_of(optimizer_, parameter)] = std::move(held);
}

FieldValues HeldStates::draft_for(const Slot& slot, const StateLayout& layout) {
  return {layout, of(optimizer_, slot.parameter)};
}

void HeldStates::keep(const Slots& slots, const StateLayout& layout) {
  for (const Slot& slot : slots) {
    if (HeldState* held = find_held(optimizer_, slot.parameter)) {
      slot.state.values().write_to(held->state, layout);
    } else {
      ParameterState first;
      slot.state.values().write_to(first, layout);
      set(slot.parameter, std::move(first));
    }
  }
  auto& states = optimizer_.state();
  for (auto entry = states.begin(); entry != states.end();) {
    const auto* held = dynamic_cast<HeldState*>(entry->second.get());
    if (held != nullptr && held->parameter.expired()) {
      entry = states.erase(entry);
    } else {
      ++entry;
    }
  }
}

}  // namespace cacute::detail
