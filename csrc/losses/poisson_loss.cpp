#include "losses/poisson_loss.h"

#include <ATen/ATen.h>

#include <cmath>

#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// Below 0, a count of 0 costs μ + μ²/2δ, for this δ. A mean may end a few δ below 0.
constexpr double kSoftness = 1e-6;

/// The means where they divide a count, and 1 where the count is 0.
at::Tensor divisors_of(const at::Tensor& means, const at::Tensor& counts) {
  return means.clamp_min(0).masked_fill(counts.eq(0), 1);
}

}  // namespace

at::Tensor poisson_costs(const at::Tensor& means, const at::Tensor& counts) {
  const at::Tensor shortfalls = counts - means;
  const at::Tensor below = means.clamp_max(0);
  // Unlike ln(n/μ), this keeps its digits at large counts.
  return (shortfalls / divisors_of(means, counts))
      .clamp_min_(epsilon(means.scalar_type()) - 1)
      .log1p_()
      .mul_(counts)
      .sub_(shortfalls)
      .addcmul_(below, below, 0.5 / kSoftness);
}

at::Tensor deviance_residuals(const at::Tensor& means, const at::Tensor& counts) {
  return poisson_costs(means, counts).clamp_min_(0).mul_(2).sqrt_().copysign_(means - counts);
}

at::Tensor poisson_slopes(const at::Tensor& means, const at::Tensor& counts) {
  // Not `divisors_of`, since a count of 0 has a derivative too.
  const at::Tensor divisors = means.masked_fill(means.le(0), 1);
  return at::add(1 - counts / divisors, means.masked_fill(means.ge(0), 0), 1 / kSoftness);
}

at::Tensor poisson_root_curvatures(const at::Tensor& means, const at::Tensor& counts) {
  return counts.sqrt().div_(divisors_of(means, counts));
}

at::Tensor poisson_root_weights(const at::Tensor& means, const at::Tensor& counts) {
  const at::Tensor divisors = divisors_of(means, counts);
  return at::addcmul(counts, divisors, divisors)
      .div_(means + 1)
      .sqrt_()
      .div_(divisors)
      .masked_fill_(means.lt(0), 1 / std::sqrt(kSoftness));
}

}  // namespace cacute::detail
