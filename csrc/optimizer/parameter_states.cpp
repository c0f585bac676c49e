#include "optimizer/parameter_states.h"

#include <ATen/core/grad_mode.h>

#include <memory>
#include <optional>
#include <type_traits>
#include <utility>

#include "libtorch/compat.h"
#include "libtorch/tensor_internals.h"

namespace cacute::detail {
namespace {

struct HeldState : torch::optim::OptimizerCloneableParamState<HeldState> {
  explicit HeldState(const at::Tensor& owner) : parameter(owner) {}

  ParameterState by_name() const {
    ParameterState whole = named;
    if (fields) {
      fields->write_to(whole, *layout);
    }
    return whole;
  }

  /// Steps keep their fields in their layout's order, and look up no name.
  FieldValues& fields_in(const StateLayout& wanted) {
    if (!fields || layout != &wanted) {
      named = by_name();
      layout = &wanted;
      FieldValues taken(wanted, named);
      FieldValues(wanted).write_to(named, wanted);
      return fields.emplace(std::move(taken));
    }
    return *fields;
  }

  /// What is not among the fields.
  ParameterState named;
  const StateLayout* layout = nullptr;
  std::optional<FieldValues> fields;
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

ParameterState HeldStates::of(const torch::optim::Optimizer& optimizer,
                              const at::Tensor& parameter) {
  const HeldState* held = find_held(optimizer, parameter);
  return held != nullptr ? held->by_name() : ParameterState();
}

void HeldStates::set(const at::Tensor& parameter, ParameterState state) {
  if (is_empty(state)) {
    optimizer_.state().erase(key_of(optimizer_, parameter));
    return;
  }
  auto held = std::make_unique<HeldState>(parameter);
  held->named = std::move(state);
  optimizer_.state()[key_of(optimizer_, parameter)] = std::move(held);
}

FieldValues HeldStates::draft_for(const ParameterView& view, const StateLayout& layout) {
  HeldState* held = find_held(optimizer_, view.parameter);
  return held != nullptr ? held->fields_in(layout) : FieldValues(layout);
}

void HeldStates::keep(const ParameterViews& views, const StateLayout& layout) {
  for (const ParameterView& view : views) {
    if (HeldState* held = find_held(optimizer_, view.parameter)) {
      held->fields_in(layout) = view.state.values();
    } else {
      ParameterState first;
      view.state.values().write_to(first, layout);
      set(view.parameter, std::move(first));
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

ParameterState blank_state(const StateLayout& layout, const OptionSet& options,
                           const at::Tensor& part, at::IntArrayRef whole_shape) {
  if (layout.numbers.empty() && layout.tensors.empty()) {
    return {};
  }
  const at::NoGradGuard no_grad;
  const Shard shard{whole_shape.vec(), 1, {}};
  ParameterView view;
  view.parameter = part;
  view.options = &options;
  view.shard = &shard;
  view.state = CheckedState(layout, FieldValues(layout), {options, 0, part, whole_shape});
  ParameterViews views({view});
  for (const TensorField* field : layout.tensors) {
    if (field->content != Content::Loaded) {
      views.state(*field);
    }
  }
  ParameterState blank;
  views[0].state.values().write_to(blank, layout);
  return blank;
}

}  // namespace cacute::detail
