// How a driver saves and restores.

#include <fmt/ranges.h>

#include "base/bound_options.h"
#include "base/errors.h"
#include "libtorch/operators.h"
#include "optimizer/driver.h"
#include "vectors/algebra.h"
#include "vectors/box.h"

namespace cacute::detail {
namespace {

void check_shapes(const Snapshot& snapshot, const Groups& groups) {
  const std::string& method = snapshot.method;
  if (snapshot.groups.size() != groups.size()) {
    refuse("{}: the checkpoint has {} parameter group(s), and the optimizer has {}", method,
           snapshot.groups.size(), groups.size());
  }
  for (std::size_t group = 0; group < groups.size(); ++group) {
    const auto& shapes = snapshot.groups[group].shapes;
    const std::vector<at::Tensor>& parameters = groups[group].params();
    if (shapes.size() != parameters.size()) {
      refuse("{}: group {} has {} parameter(s) in the checkpoint, and {} in the optimizer", method,
             group, shapes.size(), parameters.size());
    }
    for (std::size_t i = 0; i < shapes.size(); ++i) {
      if (shapes[i] != parameters[i].sizes().vec()) {
        refuse(
            "{}: parameter {} of group {} has shape [{}] in the checkpoint, and [{}] in the "
            "optimizer",
            method, i, group, fmt::join(shapes[i], ", "), fmt::join(parameters[i].sizes(), ", "));
      }
    }
  }
}

const at::Tensor& parameter_at(std::int64_t position, const Tensors& parameters,
                               const Snapshot& snapshot) {
  if (position < 0 || position >= static_cast<std::int64_t>(parameters.size())) {
    refuse("{}: the checkpoint is damaged: it names parameter {} of {}", snapshot.method, position,
           parameters.size());
  }
  return parameters[position];
}

/// Throws if the state does not fit.
CheckedState fitted(const ParameterState& state, const StateLayout& layout,
                    const StateOwner& owner) {
  return {layout, {layout, state}, owner};
}

/// Checks the parameters' states, adds the numbers that they lack, and copies their tensors to the
/// parameters' devices.
void adopt_parameter_states(Snapshot& snapshot, const Tensors& parameters,
                            const StateLayout& layout, const OptionSet& options) {
  for (auto& [position, state] : snapshot.parameters) {
    const at::Tensor& parameter = parameter_at(position, parameters, snapshot);
    if (!is_empty(state)) {
      const StateOwner owner{options, static_cast<std::size_t>(position), parameter,
                             parameter.sizes(), /*is_from_checkpoint=*/true};
      fitted(state, layout, owner).values().write_to(state, layout);
    }
    for (auto& [name, tensor] : state.tensors) {
      if (!tensor.defined()) {
        refuse("{}: the checkpoint is damaged: '{}' of parameter {} is undefined", snapshot.method,
               name, position);
      }
      tensor = tensor.detach().to(parameter.device(), tensor.scalar_type(), false, /*copy=*/true);
    }
  }
}

void check_tensors(const Snapshot& snapshot, const Tensors& parameters) {
  std::int64_t total = 0;
  for (const std::int64_t position : snapshot.trained) {
    total += real_size(parameter_at(position, parameters, snapshot));
  }
  // Every tensor of a state is a vector over the parameters, or a stack of them.
  for (const auto& [name, tensor] : snapshot.tensors) {
    if (!tensor.defined() || tensor.dim() == 0 || tensor.size(-1) != total) {
      refuse("{}: the checkpoint's '{}' does not have the {} entries of the parameters",
             snapshot.method, name, total);
    }
  }
}

void set_saved_options(const Snapshot& snapshot, Groups& groups, const OptionSet& defaults) {
  for (std::size_t group = 0; group < groups.size(); ++group) {
    OptionSet& options = options_of(groups[group], defaults);
    // The `lr` of an earlier release is in no unit.
    if (options.has("unit_lr") && snapshot.groups[group].options.count("lr") > 0) {
      options.set("unit_lr", 0.0);
      options.set("unit_lr_rises", false);
    }
    for (const auto& [name, value] : snapshot.groups[group].options) {
      options.set(name, value);
    }
    for (const auto& [name, bounds] : snapshot.groups[group].entry_bounds) {
      options.set_entry_bounds(name, bounds);
    }
  }
}

std::map<std::string, at::Tensor> cloned(std::map<std::string, at::Tensor> tensors) {
  for (auto& [name, tensor] : tensors) {
    tensor = tensor.detach().clone();
  }
  return tensors;
}

}  // namespace

Snapshot Driver::snapshot() const {
  // A group added since the last step has yet to inherit its options.
  Groups resolved = groups();
  resolve_new_groups(resolved, known_groups_, defaults());
  Snapshot snapshot;
  snapshot.method = method();
  for (const torch::optim::OptimizerParamGroup& group : resolved) {
    Snapshot::Group& saved = snapshot.groups.emplace_back();
    for (const at::Tensor& parameter : group.params()) {
      saved.shapes.push_back(parameter.sizes().vec());
    }
    const OptionSet& own = options_of(group);
    for (const std::string& name : own.names()) {
      saved.options[name] = own.get(name);
      for (const at::Tensor& bound : own.entry_bounds(name)) {
        saved.entry_bounds[name].push_back(bound.detach().clone());
      }
    }
  }
  snapshot.trained = trained_;
  snapshot.numbers = state_.numbers;
  for (const auto& [name, values] : state_.series) {
    snapshot.series[name] = to_doubles(values);
  }
  snapshot.tensors = cloned(state_.tensors);
  std::int64_t position = 0;
  for (const at::Tensor& parameter : all_parameters(resolved)) {
    const ParameterState state = HeldStates::of(optimizer(), parameter);
    if (!is_empty(state)) {
      // Otherwise the checkpoint could not be loaded.
      fitted(state, state_layout(),
             {options(), static_cast<std::size_t>(position), parameter, parameter.sizes()});
      snapshot.parameters[position] = {state.numbers, cloned(state.tensors)};
    }
    ++position;
  }
  return snapshot;
}

void Driver::restore(const Snapshot& snapshot) {
  if (!snapshot.has_readable_version()) {
    refuse(
        "{}: the checkpoint has format version {}, and this release of cacute reads versions {} to "
        "{}",
        method(), snapshot.format_version, Snapshot::kOldestFormatVersion,
        Snapshot::kFormatVersion);
  }
  if (snapshot.method != method()) {
    refuse("{}: the checkpoint was saved by {}", method(), snapshot.method);
  }
  check_shapes(snapshot, groups());
  const Tensors parameters = all_parameters(groups());
  check_tensors(snapshot, parameters);
  Snapshot present = snapshot;
  migrate(present);
  Groups resolved = groups();
  set_saved_options(present, resolved, defaults());
  check_groups(resolved, defaults(), resolved.size());
  if (defaults().has(kLowerBound)) {
    const Box checked({resolved, method()}, resolved);
  }
  adopt_parameter_states(present, parameters, state_layout(), options_of(resolved[0]));
  State state;
  state.numbers = present.numbers;
  for (const auto& [name, values] : present.series) {
    state.series[name] = at::tensor(values, at::kDouble);
  }
  state.tensors = cloned(present.tensors);

  // Nothing from here on can fail. Options are set in place, since users hold references to them.
  set_saved_options(present, groups(), defaults());
  known_groups_ = resolved.size();
  trained_ = present.trained;
  state_ = std::move(state);
  optimizer().state().clear();
  for (auto& [position, learned] : present.parameters) {
    HeldStates(optimizer()).set(parameters[position], std::move(learned));
  }
}

}  // namespace cacute::detail
