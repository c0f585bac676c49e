#include "saving.h"

#include <c10/util/ScopeExit.h>
#include <pybind11/stl.h>

#include "conversions.h"

namespace cacute {
namespace {

py::dict blank_state(Core& core, const at::Tensor& part,
                     const std::vector<std::int64_t>& whole_shape) {
  return to_dict(detail::blank_state(core.state_layout(), core.options(), part, whole_shape));
}

/// The fields of Python's `StateLayout`.
py::dict state_layout(Core& core, const py::list& param_groups) {
  using py::literals::operator""_a;
  const Core::Lease lease(core, param_groups);
  const detail::StateLayout& layout = core.state_layout();
  py::list split;
  py::list replicated;
  for (const detail::NumberField* field : layout.numbers) {
    replicated.append(field->name);
  }
  py::dict spread;
  for (const detail::TensorField* field : layout.tensors) {
    if (field->placement != detail::Placement::Spread) {
      (field->placement == detail::Placement::Split ? split : replicated).append(field->name);
      continue;
    }
    spread[field->name] = py::cpp_function(
        [field, &core](const at::Tensor& part, const std::vector<std::int64_t>& whole_shape) {
          return field->whole_shape_for(part, whole_shape, core.options())[0];
        });
  }
  return py::dict("split"_a = split, "replicated"_a = replicated, "spread"_a = spread);
}

/// All but the options and the parameters' own states, which Python holds.
py::dict save_state(Core& core, const py::list& param_groups) {
  using py::literals::operator""_a;
  const Core::Lease lease(core, param_groups);
  const Snapshot snapshot = core.optimizer().snapshot();
  py::list shapes;
  for (const Snapshot::Group& group : snapshot.groups) {
    shapes.append(group.shapes);
  }
  return py::dict("format_version"_a = snapshot.format_version, "method"_a = snapshot.method,
                  "shapes"_a = shapes, "trained"_a = snapshot.trained,
                  "numbers"_a = snapshot.numbers, "series"_a = snapshot.series,
                  "tensors"_a = snapshot.tensors);
}

/// Returns the new `state` of the parameters. `entries` has their saved ones, by position.
py::dict load_state(Core& core, const py::list& param_groups, const py::dict& state,
                    const py::list& saved_groups, const std::map<std::int64_t, py::dict>& entries) {
  const Core::Lease lease(core, param_groups);
  Optimizer& optimizer = core.optimizer();
  core.forget_groups();
  Snapshot snapshot;
  const auto read = [&](const char* key, auto& field) {
    field = state[key].cast<std::decay_t<decltype(field)>>();
  };
  read("format_version", snapshot.format_version);
  if (snapshot.has_readable_version()) {
    read("method", snapshot.method);
    read("trained", snapshot.trained);
    read("numbers", snapshot.numbers);
    read("series", snapshot.series);
    read("tensors", snapshot.tensors);
    for (const py::handle shapes : state["shapes"]) {
      Snapshot::Group& group = snapshot.groups.emplace_back(
          to_saved_group(core.method(), saved_groups[snapshot.groups.size()]));
      group.shapes = shapes.cast<decltype(group.shapes)>();
    }
  }
  for (const auto& [position, entry] : entries) {
    snapshot.parameters[position] = to_parameter_state(entry);
  }
  optimizer.restore(snapshot);
  const auto hand_over = c10::make_scope_exit([&] { optimizer.state().clear(); });
  py::dict loaded;
  for (const py::handle group : param_groups) {
    for (const py::handle parameter : group["params"]) {
      const ParameterState held = detail::HeldStates::of(optimizer, parameter.cast<at::Tensor>());
      if (!detail::is_empty(held)) {
        loaded[parameter] = to_dict(held);
      }
    }
  }
  return loaded;
}

}  // namespace

void add_saving(py::class_<Core>& core) {
  using detail::wrap_pybind_function;
  core.def("blank_state", wrap_pybind_function(blank_state))
      .def("state_layout", wrap_pybind_function(state_layout))
      .def("save", wrap_pybind_function(save_state))
      .def("load", wrap_pybind_function(load_state));
}

}  // namespace cacute
