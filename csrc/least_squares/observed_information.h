#pragma once

#include "least_squares/sum_of_squares.h"

namespace cacute::detail {

/// The whole Hessian of each fit's Poisson loss, as [fits, n, n] on the host. `root` is the
/// Jacobian of the tangent at x. The function's own curvature takes n(n + 1)/2 calls.
at::Tensor observed_information(SumOfSquares& problem, const at::Tensor& x, const Tangent& tangent,
                                const Jacobian& root);

}  // namespace cacute::detail
