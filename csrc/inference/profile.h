#pragma once

#include <cacute/fitting/fit.h>

#include "inference/refit.h"

namespace cacute::detail {

/// Where some fits have ended. The tensors have a row for each, and may be on any device.
struct Optima {
  at::Tensor x;
  Limits limits;
  /// Undefined if it was not taken.
  at::Tensor covariance;
  std::vector<RunSummary> summaries;
  /// Those from which each variance was estimated, or ∞ where it is known.
  PerFit freedoms;
  /// The rounding of the function.
  double epsilon;
};

/// Gives for each fit the values of one entry at which the loss, with the other entries fitted
/// again, passes the F test or the likelihood-ratio test.
Profiler profiler_of(Optima optima, Refit refit);

}  // namespace cacute::detail
