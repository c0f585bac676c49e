// The extension behind python/cacute. It converts arguments, and holds no method logic.

#include <cacute/fitting/caculm.h>
#include <cacute/registry.h>
#include <pybind11/stl.h>

#include "base/bound_options.h"
#include "closures.h"
#include "conversions.h"
#include "core.h"
#include "drivers/mini_batch_driver.h"
#include "fitting.h"
#include "gradients/failures.h"
#include "gradients/gradient_stamp.h"
#include "handover.h"
#include "lent_states.h"
#include "libtorch/python_internals.h"
#include "optimizer/groups.h"
#include "saving.h"
#include "tensors/samples.h"

namespace cacute {
namespace {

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
    return is_wrapped ? core.mini_batch().step_under(wrapper, batches) : optimizer.step(batches);
  });
  states.write_back();
  return loss;
}

at::Tensor make_gradients(Core& core, const py::list& param_groups,
                          const std::vector<at::Tensor>& parameters, const py::object& closures,
                          const py::object& backward) {
  const Core::Lease lease(core, param_groups);
  const Batches batches = to_batches(core, closures);
  PythonWrapper wrapper(backward);
  return without_gil(
      [&] { return core.mini_batch().make_gradients(parameters, batches, wrapper); });
}

void take_wrapped_step(Core& core, const py::list& param_groups, const py::dict& state,
                       const py::object& sharding, std::optional<double> loss) {
  const Core::Lease lease(core, param_groups);
  Optimizer& optimizer = core.optimizer();
  const detail::Sharding parts = sharding.is_none() ? detail::Sharding() : to_sharding(sharding);
  const detail::Sharding* given = sharding.is_none() ? nullptr : &parts;
  LentStates states(optimizer, param_groups, state);
  without_gil([&] { core.mini_batch().step_on_reduced(given, loss); });
  states.write_back();
}

void set_mode(Core& core, const py::list& param_groups, const py::dict& state,
              const py::object& sharding, bool is_eval) {
  const Core::Lease lease(core, param_groups);
  Optimizer& optimizer = core.optimizer();
  const detail::Sharding parts = sharding.is_none() ? detail::Sharding() : to_sharding(sharding);
  LentStates states(optimizer, param_groups, state);
  core.mini_batch().set_mode(is_eval ? detail::Mode::Eval : detail::Mode::Train,
                             sharding.is_none() ? nullptr : &parts);
  states.write_back();
}

bool is_in_mode(Core& core, bool is_eval) {
  return core.mini_batch().mode() == (is_eval ? detail::Mode::Eval : detail::Mode::Train);
}

void forget_mode(Core& core) {
  core.mini_batch().forget_mode();
}

void set_loss_scale(Core& core, const std::optional<at::Tensor>& scale,
                    const std::optional<at::Tensor>& overflows) {
  core.mini_batch().set_loss_scale(
      {scale.value_or(at::Tensor()), overflows.value_or(at::Tensor())});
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

PYBIND11_MODULE(CACUTE_MODULE, extension) {
  using cacute::detail::wrap_pybind_function;
  cacute::detail::set_cause_filter(cacute::rules_out);
  extension.def("method_names", cacute::method_names);
  extension.attr("VERSION") = CACUTE_VERSION;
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
  pybind11::class_<cacute::Core> core(extension, "Core");
  cacute::add_saving(core);
  core.def("step", wrap_pybind_function(cacute::take_step))
      .def("make_gradients", wrap_pybind_function(cacute::make_gradients))
      .def("wrapped_step", wrap_pybind_function(cacute::take_wrapped_step))
      .def("set_mode", wrap_pybind_function(cacute::set_mode))
      .def("is_in_mode", cacute::is_in_mode)
      .def("forget_mode", cacute::forget_mode)
      .def("set_loss_scale", wrap_pybind_function(cacute::set_loss_scale))
      .def("last_step", wrap_pybind_function(cacute::report_of))
      .def("preserve_buffers", wrap_pybind_function(cacute::set_buffers))
      .def("preserve_generators", wrap_pybind_function(cacute::set_generators))
      .def("use_jacobian", wrap_pybind_function(cacute::set_jacobian))
      .def("distribute", wrap_pybind_function(cacute::distribute_over))
      .def("set_shard_size", wrap_pybind_function(cacute::weigh_shard));
}
