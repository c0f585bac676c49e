#include "closures.h"

#include <cacute/fitting/caculm.h>
#include <pybind11/stl.h>

#include "base/errors.h"
#include "conversions.h"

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

}  // namespace

bool rules_out(const std::exception& error, detail::Cause cause) {
  const py::gil_scoped_acquire lock;
  const std::optional<py::error_already_set> raised = detail::raised_in_python(error);
  return raised && type_rules_out(*raised, cause);
}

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

}  // namespace cacute
