// The extension behind python/cacute. It converts arguments, and holds no method logic.

#include <c10/util/ScopeExit.h>
#include <cacute/fitting/caculm.h>
#include <cacute/registry.h>
#include <pybind11/stl.h>

#include "base/bound_options.h"
#include "base/errors.h"
#include "conversions.h"
#include "core.h"
#include "fitting.h"
#include "gradients/failures.h"
#include "gradients/gradient_stamp.h"
#include "handover.h"
#include "lent_states.h"
#include "libtorch/python_internals.h"
#include "optimizer/groups.h"
#include "optimizer/migration.h"
#include "optimizer/wrapped.h"
#include "tensors/samples.h"

namespace cacute {
namespace {

bool type_rules_out(const py::error_already_set& raised, detail::Cause cause) {
  if (raised.matches(PyExc_MemoryError) ||
      raised.matches(py::module_::import("torch").attr("OutOfMemoryError"))) {
    return true;
  }
  if (cause == detail::Cause::MissingDerivative) {
    return !raised.matches(PyExc_RuntimeError);
  }
  // Interrupts and exits are no `Exception`. The others are stops or bugs at any point.
  return !raised.matches(PyExc_Exception) || raised.matches(PyExc_StopIteration) ||
         raised.matches(PyExc_NameError) || raised.matches(PyExc_AttributeError) ||
         raised.matches(PyExc_ImportError);
}

bool rules_out(const std::exception& error, detail::Cause cause) {
  const py::gil_scoped_acquire lock;
  const std::optional<py::error_already_set> raised = detail::raised_in_python(error);
  return raised && type_rules_out(*raised, cause);
}

/// Its copies share one reference, so only the last of them needs the GIL to end.
Batches::Closure to_closure(const py::object& given) {
  return [callable = std::make_shared<py::object>(given)] {
    const py::gil_scoped_acquire lock;
    const py::object loss = (*callable)();
    if (loss.is_none()) {
      return at::Tensor();
    }
    if (!detail::is_tensor(loss)) {
      detail::refuse("cacute: the closure must return the loss as a tensor, got {}",
                     py::type::of(loss).attr("__name__").cast<std::string>());
    }
    return loss.cast<at::Tensor>();
  };
}

/// The same for a closure that returns residuals or their Jacobian.
Batches::Closure to_residual_closure(const py::object& given) {
  return [callable = std::make_shared<py::object>(given)] {
    const py::gil_scoped_acquire lock;
    return to_residuals((*callable)(), 0, CaCuLMOptions::kMethod);
  };
}

Batches to_batches(const Core& core, const py::handle& given) {
  const auto convert =
      core.method().capabilities.takes_residuals ? to_residual_closure : to_closure;
  Batches batches;
  for (const auto& [closure, weight] :
       given.attr("terms").cast<std::vector<std::pair<py::object, double>>>()) {
    batches.add(convert(closure), weight);
  }
  if (const py::object curvature = given.attr("curvature"); !curvature.is_none()) {
    batches.curvature_from(to_closure(curvature));
  }
  return batches;
}

/// With a `backward`, that reduces the gradients.
at::Tensor take_step(Core& core, const py::list& param_groups, const py::dict& state,
                     const py::object& closures, const py::object& backward) {
  const Core::Lease lease(core, param_groups);
  Optimizer& optimizer = core.optimizer();
  const Batches batches = to_batches(core, closures);
  const bool is_wrapped = !backward.is_none();
  PythonWrapper wrapper(backward);
  LentStates states(optimizer, param_groups, state);
  at::Tensor loss = without_gil([&] {
    if (batches.terms().empty()) {
      return optimizer.step();
    }
    return is_wrapped ? detail::Wrapped::step(optimizer, batches, wrapper)
                      : optimizer.step(batches);
  });
  states.write_back();
  return loss;
}

at::Tensor make_gradients(Core& core, const py::list& param_groups,
                          const std::vector<at::Tensor>& parameters, const py::object& closures,
                          const py::object& backward) {
  const Core::Lease lease(core, param_groups);
  Optimizer& optimizer = core.optimizer();
  const Batches batches = to_batches(core, closures);
  PythonWrapper wrapper(backward);
  return without_gil(
      [&] { return detail::Wrapped::make_gradients(optimizer, parameters, batches, wrapper); });
}

void take_wrapped_step(Core& core, const py::list& param_groups, const py::dict& state,
                       const py::object& sharding, std::optional<double> loss) {
  const Core::Lease lease(core, param_groups);
  Optimizer& optimizer = core.optimizer();
  const detail::Sharding parts = sharding.is_none() ? detail::Sharding() : to_sharding(sharding);
  const detail::Sharding* given = sharding.is_none() ? nullptr : &parts;
  LentStates states(optimizer, param_groups, state);
  without_gil([&] { detail::Wrapped::step(optimizer, given, loss); });
  states.write_back();
}

void set_mode(Core& core, const py::list& param_groups, const py::dict& state,
              const py::object& sharding, bool is_eval) {
  const Core::Lease lease(core, param_groups);
  Optimizer& optimizer = core.optimizer();
  const detail::Sharding parts = sharding.is_none() ? detail::Sharding() : to_sharding(sharding);
  LentStates states(optimizer, param_groups, state);
  detail::Wrapped::set_mode(optimizer, is_eval ? detail::Mode::Eval : detail::Mode::Train,
                            sharding.is_none() ? nullptr : &parts);
  states.write_back();
}

bool is_in_mode(Core& core, bool is_eval) {
  return detail::Wrapped::mode(core.optimizer()) ==
         (is_eval ? detail::Mode::Eval : detail::Mode::Train);
}

void forget_mode(Core& core) {
  detail::Wrapped::mode(core.optimizer()).reset();
}

void set_loss_scale(Core& core, const std::optional<at::Tensor>& scale,
                    const std::optional<at::Tensor>& overflows) {
  detail::Wrapped::set_loss_scale(core.optimizer(),
                                  {scale.value_or(at::Tensor()), overflows.value_or(at::Tensor())});
}

py::dict blank_state(Core& core, const at::Tensor& part,
                     const std::vector<std::int64_t>& whole_shape) {
  return to_dict(detail::Wrapped::blank_state(core.optimizer(), part, whole_shape));
}

/// The fields of Python's `StateLayout`.
py::dict state_layout(Core& core, const py::list& param_groups) {
  using py::literals::operator""_a;
  const Core::Lease lease(core, param_groups);
  const detail::StateLayout& layout = detail::Wrapped::state_layout(core.optimizer());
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
          const OptionSet& options = detail::options_of(core.optimizer().param_groups()[0]);
          return field->whole_shape_for(part, whole_shape, options)[0];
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
  if (detail::is_readable_version(snapshot.format_version)) {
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

py::dict report_of(Core& core) {
  using py::literals::operator""_a;
  const StepReport& report = core.optimizer().last_step();
  const Evaluations& counts = report.evaluations;
  return py::dict(
      "status"_a = to_string(report.status), "regime"_a = to_string(report.regime),
      "loss"_a = report.loss, "next_loss"_a = report.next_loss,
      "gradient_norm"_a = report.gradient_norm, "step_size"_a = report.step_size,
      "curvature"_a = report.curvature, "curvature_source"_a = to_string(report.curvature_source),
      "cubic_coefficient"_a = report.cubic_coefficient,
      "effective_rates"_a = report.effective_rates, "measured_factors"_a = report.measured_factors,
      "slow_operation"_a = report.slow_operation,
      "evaluations"_a =
          py::make_tuple(counts.loss, counts.gradient, counts.curvature, counts.hessian));
}

/// Only the parameters in `param_groups` get the values of rank 0.
void distribute_over(Core& core, const py::list& param_groups, int rank,
                     const py::function& all_reduce) {
  const Core::Lease lease(core, param_groups);
  core.optimizer().distribute({rank, [all_reduce](at::Tensor& tensor) {
                                 const py::gil_scoped_acquire lock;
                                 all_reduce(tensor);
                               }});
}

void check_options(const std::string& method, const py::dict& group) {
  to_options(find_method(method), group)->check();
}

std::vector<std::string> removed_options(const std::string& method) {
  const std::unique_ptr<OptionSet> options = find_method(method).make_options();
  std::vector<std::string> names;
  for (const RemovedOption& removed : options->removed_options()) {
    names.emplace_back(removed.name);
  }
  return names;
}

std::unique_ptr<Core> make_core(const std::string& name, const py::list& param_groups) {
  return std::make_unique<Core>(name, param_groups);
}

void set_buffers(Core& core, const std::vector<at::Tensor>& buffers) {
  core.optimizer().preserve_buffers(buffers);
}

void set_jacobian(Core& core, const py::object& jacobian) {
  dynamic_cast<CaCuLM&>(core.optimizer())
      .use_jacobian(jacobian.is_none() ? nullptr : to_residual_closure(jacobian));
}

void set_generators(Core& core, const std::vector<at::Generator>& generators) {
  core.optimizer().preserve_generators(generators);
}

/// The stride and the count of the sample of a tensor with so many real entries.
std::pair<std::int64_t, std::int64_t> sample_grid(std::int64_t entries) {
  const detail::SampleGrid grid(entries);
  return {grid.stride, grid.count};
}

Capabilities capabilities_of(const std::string& method) {
  return find_method(method).capabilities;
}

void mark_leftover(const at::Tensor& gradient) {
  detail::stamp(gradient);
}

void weigh_shard(Core& core, double shard_size) {
  core.optimizer().set_shard_size(shard_size);
}

}  // namespace
}  // namespace cacute

PYBIND11_MODULE(_core, extension) {
  using cacute::detail::wrap_pybind_function;
  cacute::detail::set_cause_filter(cacute::rules_out);
  extension.def("method_names", cacute::method_names);
  extension.attr("BOUND_OPTIONS") = cacute::detail::kBoundOptions;
  pybind11::class_<cacute::Capabilities>(extension, "Capabilities")
      .def_readonly("steps_without_closure", &cacute::Capabilities::steps_without_closure)
      .def_readonly("takes_shards", &cacute::Capabilities::takes_shards)
      .def_readonly("takes_scaled_loss", &cacute::Capabilities::takes_scaled_loss)
      .def_readonly("takes_bounds", &cacute::Capabilities::takes_bounds)
      .def_readonly("takes_residuals", &cacute::Capabilities::takes_residuals);
  cacute::add_fitting(extension);
  cacute::add_handover(extension);
  extension.def("capabilities", wrap_pybind_function(cacute::capabilities_of));
  extension.def("resolved_group", wrap_pybind_function(cacute::resolved_group));
  extension.def("check_options", wrap_pybind_function(cacute::check_options));
  extension.def("removed_options", wrap_pybind_function(cacute::removed_options));
  extension.def("sample_grid", wrap_pybind_function(cacute::sample_grid));
  extension.def("is_leftover", wrap_pybind_function(cacute::detail::is_leftover));
  extension.def("mark_leftover", wrap_pybind_function(cacute::mark_leftover));
  extension.def("make", wrap_pybind_function(cacute::make_core));
  pybind11::class_<cacute::Core>(extension, "Core")
      .def("step", wrap_pybind_function(cacute::take_step))
      .def("make_gradients", wrap_pybind_function(cacute::make_gradients))
      .def("wrapped_step", wrap_pybind_function(cacute::take_wrapped_step))
      .def("set_mode", wrap_pybind_function(cacute::set_mode))
      .def("is_in_mode", cacute::is_in_mode)
      .def("forget_mode", cacute::forget_mode)
      .def("set_loss_scale", wrap_pybind_function(cacute::set_loss_scale))
      .def("blank_state", wrap_pybind_function(cacute::blank_state))
      .def("state_layout", wrap_pybind_function(cacute::state_layout))
      .def("last_step", wrap_pybind_function(cacute::report_of))
      .def("save", wrap_pybind_function(cacute::save_state))
      .def("load", wrap_pybind_function(cacute::load_state))
      .def("preserve_buffers", wrap_pybind_function(cacute::set_buffers))
      .def("preserve_generators", wrap_pybind_function(cacute::set_generators))
      .def("use_jacobian", wrap_pybind_function(cacute::set_jacobian))
      .def("distribute", wrap_pybind_function(cacute::distribute_over))
      .def("set_shard_size", wrap_pybind_function(cacute::weigh_shard));
}
