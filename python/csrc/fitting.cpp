// The calls behind python/cacute/_fitting.py, which has given every argument its type.

#include "fitting.h"

#include <cacute/fitting/least_squares.h>
#include <cacute/fitting/minimize.h>
#include <pybind11/iostream.h>

#include <map>
#include <sstream>

#include "conversions.h"
#include "fit_results.h"
#include "model_calls.h"

namespace cacute {
namespace {

at::Tensor tensor_or_undefined(const py::handle& value) {
  return value.is_none() ? at::Tensor() : value.cast<at::Tensor>();
}

/// Options from Python's dict, which must outlive them. Progress goes to `sys.stderr`.
template <typename Options>
struct GivenOptions : Options {
  explicit GivenOptions(const py::dict& given) {
    this->lower_bound = tensor_or_undefined(given["lower_bound"]);
    this->upper_bound = tensor_or_undefined(given["upper_bound"]);
    this->names = names_from(given["names"]);
    read_field(given, "starts", this->starts);
    read_field(given, "seed", this->seed);
    read_field(given, "progress_interval", this->progress_interval);
    read_field(given, "ftol", this->ftol);
    read_field(given, "xtol", this->xtol);
    read_field(given, "gtol", this->gtol);
    read_field(given, "max_iter", this->max_iter);
    read_field(given, "max_nfev", this->max_nfev);
    read_field(given, "covariance", this->covariance);
    read_field(given, "max_memory", this->max_memory);
    if (const py::handle tell = given["callback"]; !tell.is_none()) {
      this->callback = [tell](const FitProgress& now) {
        const py::gil_scoped_acquire lock;
        return tell(now.x, now.loss, now.iterations, now.fits).template cast<bool>();
      };
    }
    this->warn = [tell = py::handle(given["warn"])](const std::string& message) {
      const py::gil_scoped_acquire lock;
      tell(message);
    };
    if (given["progress"].cast<bool>()) {
      redirect.emplace(stream, py::module_::import("sys").attr("stderr"));
      this->progress = &stream;
    }
    if constexpr (std::is_same_v<Options, MinimizeOptions>) {
      read_field(given, "method", this->method);
      for (const auto& [name, value] : given["options"].cast<py::dict>()) {
        this->method_options[py::str(name)] = to_option(value);
      }
    } else {
      this->weights = tensor_or_undefined(given["weights"]);
      this->counts = tensor_or_undefined(given["counts"]);
      this->of_all_starts = to_function<BatchFunction>(given["of_all_starts"], "least_squares");
      read_field(given, "loss", this->loss);
      read_field(given, "loss_scale", this->loss_scale);
      read_field(given, "absolute_sigma", this->absolute_sigma);
    }
  }

  std::ostringstream stream;
  std::optional<py::scoped_ostream_redirect> redirect;
};

py::dict fit_residuals(const py::object& function, const py::object& jacobian,
                       const at::Tensor& start, const py::dict& given) {
  const GivenOptions<LeastSquaresOptions> options(given);
  const FitResult result = without_gil([&] {
    return least_squares(to_function<FitFunction>(function, "least_squares"), start, options,
                         to_function<FitFunction>(jacobian, "least_squares"));
  });
  return fields_of(result, py::str(to_string(result.status)));
}

py::dict fit_batch(const py::object& function, const py::object& jacobian,
                   const std::vector<at::Tensor>& args, const at::Tensor& start,
                   const py::dict& given) {
  const GivenOptions<LeastSquaresOptions> options(given);
  const BatchResult result = without_gil([&] {
    return batched_least_squares(to_function<BatchFunction>(function, "least_squares"), start, args,
                                 options, to_function<BatchFunction>(jacobian, "least_squares"));
  });
  py::list statuses;
  std::map<FitStatus, py::str> names;
  for (const FitStatus status : result.status) {
    statuses.append(names.try_emplace(status, to_string(status)).first->second);
  }
  return fields_of(result, statuses);
}

py::dict fit_loss(const py::object& function, const py::object& gradient, const at::Tensor& start,
                  const py::dict& given) {
  const GivenOptions<MinimizeOptions> options(given);
  const FitResult result = without_gil([&] {
    return minimize(to_function<FitFunction>(function, "minimize"), start, options,
                    to_function<FitFunction>(gradient, "minimize"));
  });
  return fields_of(result, py::str(to_string(result.status)));
}

}  // namespace

void add_fitting(py::module_& extension) {
  add_fit_results(extension);
  extension.def("least_squares", detail::wrap_pybind_function(fit_residuals));
  extension.def("batched_least_squares", detail::wrap_pybind_function(fit_batch));
  extension.def("minimize", detail::wrap_pybind_function(fit_loss));
}

}  // namespace cacute
