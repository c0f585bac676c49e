#pragma once

#include <cstdint>
#include <optional>

#include "search/line.h"

namespace cacute::detail {

struct SearchPlan {
  double first_distance;
  Regime first_regime;
  std::int64_t max_trials;
  /// Whether the slopes may judge a trial where rounding hides the change of the loss.
  bool trusts_slopes;
};

/// Where a search ended: at a loss lower than its origin's, or within rounding of it.
struct Arrival {
  Point point;
  Move move;
  /// The step s really taken, after rounding and projection.
  at::Tensor step;
  /// −⟨g, s⟩ for the gradient at the origin, and for that at the end. Unknown after cheap trials.
  double predicted_decrease = StepReport::kUnknown;
  double predicted_from_end = StepReport::kUnknown;
};

/// Finds a step along any descent direction by minimising the cubic model, and fits the model
/// again to each trial that is not good enough.
///
/// Where trials are cheap it refines the step with losses alone. Elsewhere each trial brings its
/// gradient, which gives the curvature free, and serves the next iteration if the trial is taken.
std::optional<Arrival> cubic_search(RegularizedObjective& objective, Line& line,
                                    const SearchPlan& plan);

}  // namespace cacute::detail
