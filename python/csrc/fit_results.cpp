#include "fit_results.h"

#include <cacute/fitting/least_squares.h>

#include "inference/names.h"
#include "model_calls.h"

namespace cacute {
namespace {

/// What the report and the bands read of a result.
template <typename Result>
Result result_from(const py::dict& fields) {
  Result result;
  result.names = names_from(fields["names"]);
  read_field(fields, "lower_bound", result.lower_bound);
  read_field(fields, "upper_bound", result.upper_bound);
  read_field(fields, "starts", result.starts);
  read_field(fields, "loss_name", result.loss_name);
  read_field(fields, "has_estimated_variance", result.has_estimated_variance);
  read_field(fields, "x", result.x);
  read_field(fields, "covariance", result.covariance);
  read_field(fields, "degrees_of_freedom", result.degrees_of_freedom);
  if constexpr (std::is_same_v<Result, FitResult>) {
    read_field(fields, "standard_errors", result.standard_errors);
    read_field(fields, "loss", result.loss);
    read_field(fields, "message", result.message);
    read_field(fields, "agreeing_starts", result.agreeing_starts);
    read_field(fields, "chi_square", result.chi_square);
    read_field(fields, "reduced_chi_square", result.reduced_chi_square);
    read_field(fields, "aic", result.aic);
    read_field(fields, "bic", result.bic);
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

}  // namespace

std::vector<ParameterName> names_from(const py::handle& shapes) {
  std::vector<ParameterName> names;
  for (const auto& [name, shape] : shapes.cast<py::dict>()) {
    names.emplace_back(name.cast<std::string>(), shape.cast<std::vector<std::int64_t>>());
  }
  return names;
}

void add_fit_results(py::module_& extension) {
  const py::class_<Profile> profile(extension, "Profile");
  extension.def("intervals", detail::wrap_pybind_function(intervals));
  extension.def("band", detail::wrap_pybind_function(band));
  extension.def("report", detail::wrap_pybind_function(report));
  extension.def("entry_names", entry_names);
}

}  // namespace cacute
