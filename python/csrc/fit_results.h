#pragma once

// A fit's result as Python's plain values, and what Python asks of it later.

#include <cacute/fitting/fit.h>

#include <vector>

#include "conversions.h"

namespace cacute {

/// From a dict of shapes.
std::vector<ParameterName> names_from(const py::handle& shapes);

/// It refers to the fit's models, which must outlive it.
struct Profile {
  Profiler profiler;
};

template <typename Result>
py::dict fields_of(const Result& result, const py::object& status) {
  using py::literals::operator""_a;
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

/// Adds the report, the bands and the intervals.
void add_fit_results(py::module_& extension);

}  // namespace cacute
