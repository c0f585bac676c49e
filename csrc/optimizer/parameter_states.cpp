#include "optimizer/parameter_states.h"

#include <algorithm>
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

}  // namespace

ParameterState ParameterStates::of(const torch::optim::Optimizer& optimizer,
                                   const at::Tensor& parameter) {
  const auto entry = optimizer.state().find(key_of(optimizer, parameter));
  const auto* held =
      entry == optimizer.state().end() ? nullptr : dynamic_cast<HeldState*>(entry->second.get());
  const auto has_its_shape = [&](const auto& named) {
    return named.second.sizes() == parameter.sizes();
  };
  return held != nullptr &&
                 std::all_of(held->state.tensors.begin(), held->state.tensors.end(), has_its_shape)
             ? held->state
             : ParameterState();
}

void ParameterStates::set(const at::Tensor& parameter, ParameterState state) {
  if (is_empty(state)) {
    optimizer_.state().erase(key_of(optimizer_, parameter));
    return;
  }
  auto held = std::make_unique<HeldState>(parameter);
  held->state = std::move(state);
  optimizer_.state()[key_of(optimizer_, parameter)] = std::move(held);
}

void ParameterStates::drop_orphans() {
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
