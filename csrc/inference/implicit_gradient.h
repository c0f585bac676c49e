#pragma once

// At an optimum, the loss's gradient g is 0 whatever the data are. So x changes with them by
// −H⁻¹ times the change of g, for the Hessian H. Entries on a bound stay on it.

#include <ATen/core/Tensor.h>

#include <functional>
#include <map>
#include <string>

#include "vectors/per_fit.h"

namespace cacute::detail {

/// What a function gave, with its graph, and the loss's derivative by that.
struct Dependence {
  at::Tensor output;
  at::Tensor slopes;
};

struct Stationary {
  /// [fits, n].
  at::Tensor x;
  /// With their graphs, if they have any.
  Limits bounds;
  at::Tensor is_at_lower;
  at::Tensor is_at_upper;
  /// Those that have converged. The function is asked about no others.
  Fits fits;
  /// The messages of the others.
  std::map<std::int64_t, std::string> failures;
  /// Set if the function's derivatives cannot be trusted.
  bool has_wrong_derivative;
};

/// x with a gradient for all that `evaluate` reads, which gets the rows of `fits`. The backward
/// pass takes the Hessian, and raises an error where there is no gradient.
at::Tensor with_implicit_gradient(const Stationary& point,
                                  const std::function<Dependence(const at::Tensor&)>& evaluate);

}  // namespace cacute::detail
