#pragma once

// The one test of optimality, for `least_squares`, `minimize` and batches. It sees only the point,
// and nothing of the way there. A point is an optimum if
//
// - a Newton step would gain no more than the tolerance, or the loss rises smoothly along every
//   direction in which the model promises more, and
// - the loss rises along every direction in which the model is flat, except those that the function
//   ignores at other points too.

#include <vector>

#include "least_squares/fit_state.h"
#include "optimality/loss_surface.h"

namespace cacute::detail {

/// Up to so many parameters, the test has the Hessian as a matrix, and a fit takes its covariance.
inline constexpr std::int64_t kMostExaminedParameters = 200;

/// At most so many times, a fit goes on from a lower point that the check has found.
inline constexpr int kMostRestarts = 20;

struct OptimalityResults {
  std::vector<Ending> endings;
  /// Where each fit can go on: a lower point if it is `Improvable`, and if a parameter has died or
  /// run away, one where that counts again. Otherwise x.
  at::Tensor next;
};

OptimalityResults check_optimality(LossSurface& surface, const Criteria& criteria);

/// It blames the largest entry of the vector x.
Ending runaway_at(const at::Tensor& x, double loss);

}  // namespace cacute::detail
