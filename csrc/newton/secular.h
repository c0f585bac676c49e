#pragma once

#include <vector>

namespace cacute::detail {

/// The cubic model's global minimiser, in the basis of the Hessian's eigenvectors.
struct SecularSolution {
  /// d, where the step is −d.
  std::vector<double> direction;
  /// λ = M‖d‖, with which (B + λI)d = g and B + λI is positive semidefinite.
  double shift = 0;
};

/// `eigenvalues` ascend, and `gradient` is in their basis. Covers the hard case, where the
/// gradient has no part along the most negative curvature.
SecularSolution solve_secular(const std::vector<double>& eigenvalues,
                              const std::vector<double>& gradient, double cubic_coefficient);

}  // namespace cacute::detail
