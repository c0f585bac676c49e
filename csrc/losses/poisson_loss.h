#pragma once

// Half the deviance: a count n with the mean μ costs μ − n + n·ln(n/μ). Each function works entry
// by entry, on means and counts of one shape.
//
// A count of 0 would pull its mean down for ever, so below 0 its cost turns up steeply. A fit can
// then slide along μ = 0, where a wall of NaN would stop it.

#include <ATen/core/Tensor.h>

namespace cacute::detail {

/// Not finite where a count has no positive mean.
at::Tensor poisson_costs(const at::Tensor& means, const at::Tensor& counts);
/// The signed roots of twice the costs.
at::Tensor deviance_residuals(const at::Tensor& means, const at::Tensor& counts);
/// The costs' derivatives, which autograd can differentiate again.
at::Tensor poisson_slopes(const at::Tensor& means, const at::Tensor& counts);
/// The roots of their second derivatives, √n/μ.
at::Tensor poisson_root_curvatures(const at::Tensor& means, const at::Tensor& counts);
/// The roots of the curvatures that steer a fit. For a large mean that is Fisher's 1/μ, which is
/// right from far away. For a small one it is n/μ², since 1/μ would hold a background at 0.
at::Tensor poisson_root_weights(const at::Tensor& means, const at::Tensor& counts);

}  // namespace cacute::detail
