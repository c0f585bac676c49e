#pragma once

// Where a fit that has failed can try again.

#include <cstdint>
#include <vector>

#include "least_squares/sum_of_squares.h"

namespace cacute::detail {

/// x with the best values for the parameters in which the residuals are linear, such as heights and
/// offsets. While those are far off, the other parameters take wild steps to make up for them.
at::Tensor with_linear_parameters_fitted(SumOfSquares& problem, const at::Tensor& x);

/// One fit's x, with these entries at the size of the start's and on the other side of 0. A valley
/// that leads to infinity, as that of a·exp(b·t) + c does towards b = 0, comes back from there with
/// opposite signs.
at::Tensor mirrored(const at::Tensor& x, const at::Tensor& start,
                    const std::vector<std::int64_t>& entries);

}  // namespace cacute::detail
