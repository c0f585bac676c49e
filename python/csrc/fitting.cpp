// The calls behind python/cacute/_fitting.py, which has given every argument its type.

#include "fitting.h"

#include <cacute/fitting/least_squares.h>
#include <cacute/fitting/minimize.h>
#include <pybind11/iostream.h>
#include <pybind11/numpy.h>

#include <map>
#include <sstream>

#include "conversions.h"
#include "inference/names.h"
#include "libtorch/tensor_internals.h"
#include "vectors/per_fit.h"

namespace cacute {
namespace {

using py::literals::operator""_a;

at::Tensor tensor_from(const py::array_t<double, py::array::c_style>& array) {
  at::Tensor tensor = detail::undispatched_empty(
      std::vector<std::int64_t>(array.shape(), array.shape() + array.ndim()), at::kDouble);
  std::copy_n(array.data(), array.size(), tensor.data_ptr<double>());
  return tensor;
}

/// Calls a `Model` of python/cacute/_models.py, which must outlive this.
class ModelCalls {
 public:
  ModelCalls(py::handle model, const char* caller) : model_(model), caller_(caller) {}

  at::Tensor operator()(const at::Tensor& x, const std::vector<at::Tensor>& args) const {
    const py::gil_scoped_acquire lock;
    return to_residuals(model_(x, args), x.size(0), caller_);
  }

  // A small model in NumPy takes a few microseconds, so its arrays go by the shortest way.
  at::Tensor operator()(const at::Tensor& x) {
    using Array = py::array_t<double, py::array::c_style>;
    const py::gil_scoped_acquire lock;
    if (!on_arrays_ || !detail::is_plain_float64(x)) {
      at::Tensor output = to_residuals(model_(x), 0, caller_);
      if (std::exchange(is_first_call_, false)) {
        const py::object on_arrays = model_.attr("on_plain_arrays");
        on_arrays_ = on_arrays.is_none() ? py::handle() : py::handle(on_arrays);
      }
      return output;
    }
    const py::object value = on_arrays_(Array(x.sizes().vec(), x.data_ptr<double>()));
    // A subclass may have a mask.
    const bool is_plain = Array::check_(value) && !py::hasattr(value, "mask");
    return is_plain ? tensor_from(py::reinterpret_borrow<Array>(value))
                    : to_residuals(model_.attr("for_core")(value), 0, caller_);
  }

 private:
  py::handle model_;
  const char* caller_;
  /// The model holds it.
  py::handle on_arrays_;
  bool is_first_call_ = true;
};

template <typename Function>
Function to_function(const py::handle& model, const char* caller) {
  return model.is_none() ? Function() : Function(ModelCalls(model, caller));
}

at::Tensor tensor_or_undefined(const py::handle& value) {
  return value.is_none() ? at::Tensor() : value.cast<at::Tensor>();
}

/// From a dict of shapes.
std::vector<ParameterName> names_from(const py::handle& shapes) {
  std::vector<ParameterName> names;
  for (const auto& [name, shape] : shapes.cast<py::dict>()) {
    names.emplace_back(name.cast<std::string>(), shape.cast<std::vector<std::int64_t>>());
  }
  return names;
}

/// Options from Python's dict, which must outlive them. Progress goes to `sys.stderr`.
template <typename Options>
struct GivenOptions : Options {
  explicit GivenOptions(const py::dict& given) {
    this->lower_bound = tensor_or_undefined(given["lower_bound"]);
    this->upper_bound = tensor_or_undefined(given["upper_bound"]);
    this->names = names_from(given["names"]);
    read(given, "starts", this->starts);
    read(given, "seed", this->seed);
    read(given, "progress_interval", this->progress_interval);
    read(given, "ftol", this->ftol);
    read(given, "xtol", this->xtol);
    read(given, "gtol", this->gtol);
    read(given, "max_iter", this->max_iter);
    read(given, "max_nfev", this->max_nfev);
    read(given, "covariance", this->covariance);
    read(given, "max_memory", this->max_memory);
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
      read(given, "method", this->method);
      for (const auto& [name, value] : given["options"].cast<py::dict>()) {
        this->method_options[py::str(name)] = to_option(value);
      }
    } else {
      this->weights = tensor_or_undefined(given["weights"]);
      this->counts = tensor_or_undefined(given["counts"]);
      this->of_all_starts = to_function<BatchFunction>(given["of_all_starts"], "least_squares");
      read(given, "loss", this->loss);
      read(given, "loss_scale", this->loss_scale);
      read(given, "absolute_sigma", this->absolute_sigma);
    }
  }

  /// None keeps the default.
  template <typename Field>
  static void read(const py::dict& given, const char* name, Field& field) {
    try {
      if (!given[name].is_none()) {
        field = given[name].cast<Field>();
      }
    } catch (const py::cast_error&) {
      throw py::type_error(std::string("cacute: ") + name +
                           " has the wrong type: " + py::repr(given[name]).cast<std::string>());
    }
  }

  std::ostringstream stream;
  std::optional<py::scoped_ostream_redirect> redirect;
};

template <typename Work>
auto without_gil(const Work& work) {
  const py::gil_scoped_release unlock;
  return work();
}

/// It refers to the fit's models, which must outlive it.
struct Profile {
  Profiler profiler;
};

template <typename Result>
py::dict fields_of(const Result& result, const py::object& status) {
  py::dict fields(
      "x"_a = result.x, "loss"_a = result.loss, "initial_loss"_a = result.initial_loss,
      "converged"_a = result.converged, "status"_a = status, "message"_a = result.message,
      "iterations"_a = result.iterations, "evaluations"_a = result.evaluations,
      "covariance"_a = result.covariance, "standard_errors"_a = result.standard_errors,
      "slow_operation"_a = result.slow_operation, "starts"_a = result.starts,
      "agreeing_starts"_a = result.agreeing_starts, "aic"_a = result.aic,
      "loss_name"_a = result.loss_name, "has_estimated_variance"_a = result.has_estimated_variance,
      "profile"_a = Profile{result.profile});
  if (!result.loss_name.empty()) {
    fields["residuals"] = result.residuals;
    fields["degrees_of_freedom"] = result.degrees_of_freedom;
    fields["chi_square"] = result.chi_square;
    fields["reduced_chi_square"] = result.reduced_chi_square;
    fields["bic"] = result.bic;
  }
  return fields;
}

/// What the report and the bands read of a result.
template <typename Result>
Result result_from(const py::dict& fields) {
  Result result;
  const auto read = [&](const char* name, auto& field) {
    if (!fields[name].is_none()) {
      field = fields[name].cast<std::decay_t<decltype(field)>>();
    }
  };
  result.names = names_from(fields["names"]);
  read("lower_bound", result.lower_bound);
  read("upper_bound", result.upper_bound);
  read("starts", result.starts);
  read("loss_name", result.loss_name);
  read("has_estimated_variance", result.has_estimated_variance);
  read("x", result.x);
  read("covariance", result.covariance);
  read("degrees_of_freedom", result.degrees_of_freedom);
  if constexpr (std::is_same_v<Result, FitResult>) {
    read("standard_errors", result.standard_errors);
    read("loss", result.loss);
    read("message", result.message);
    read("agreeing_starts", result.agreeing_starts);
    read("chi_square", result.chi_square);
    read("reduced_chi_square", result.reduced_chi_square);
    read("aic", result.aic);
    read("bic", result.bic);
  }
  return result;
}

std::string report(const py::dict& fields) {
  return to_string(result_from<FitResult>(fields));
}

/// `args` is None outside a batch.
py::tuple band(const py::dict& fields, const py::object& curve, const py::object& args,
               double level) {
  Band ends;
  if (args.is_none()) {
    const auto fit = result_from<FitResult>(fields);
    ends = without_gil([&] { return fit.band(ModelCalls(curve, "band"), level); });
  } else {
    const auto fits = result_from<BatchResult>(fields);
    const auto rows = args.cast<std::vector<at::Tensor>>();
    ends = without_gil([&] { return fits.band(ModelCalls(curve, "band"), rows, level); });
  }
  return py::make_tuple(ends.lower, ends.upper);
}

py::list intervals(const Profile& profile, std::int64_t entry, double level) {
  py::list rows;
  for (const Interval& one : without_gil([&] { return profile.profiler(entry, level); })) {
    rows.append(
        py::make_tuple(one.lower, one.upper, to_string(one.lower_end), to_string(one.upper_end)));
  }
  return rows;
}

std::vector<std::string> entry_names(const py::dict& shapes, std::int64_t count) {
  const detail::Names names = names_from(shapes);
  std::vector<std::string> all(count);
  for (std::int64_t entry = 0; entry < count; ++entry) {
    all[entry] = detail::name_of(names, entry);
  }
  return all;
}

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
  extension.def("least_squares", detail::wrap_pybind_function(fit_residuals));
  extension.def("batched_least_squares", detail::wrap_pybind_function(fit_batch));
  extension.def("minimize", detail::wrap_pybind_function(fit_loss));
  const py::class_<Profile> profile(extension, "Profile");
  extension.def("intervals", detail::wrap_pybind_function(intervals));
  extension.def("band", detail::wrap_pybind_function(band));
  extension.def("report", detail::wrap_pybind_function(report));
  extension.def("entry_names", entry_names);
}

}  // namespace cacute
