#pragma once

#include "problems/linear_problem.h"

namespace cacute::problems {

/// Whether the loss at x is the least within the bounds, to three quarters of the digits of its
/// dtype. False also if so many Hessian-vector products do not settle it.
bool is_optimum_to_rounding(const LinearProblem& problem, const at::Tensor& x, double lower_bound,
                            double upper_bound, int most_products = 200);

}  // namespace cacute::problems
