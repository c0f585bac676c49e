#pragma once

#include "problems/linear_problem.h"

namespace cacute::problems {

/// Whether the loss at x is the least within the bounds, to three quarters of the digits of its
/// dtype. It takes up to 200 Hessian-vector products.
bool is_optimum_to_rounding(const LinearProblem& problem, const at::Tensor& x, double lower_bound,
                            double upper_bound);

}  // namespace cacute::problems
