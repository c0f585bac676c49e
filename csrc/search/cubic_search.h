#pragma once

#include <cstdint>
#include <optional>

#include "search/line.h"

namespace cacute::detail {

/// Where a search ended, at a loss lower than its origin's.
struct Arrival {
  Point point;
  Move move;
};

/// Finds a step along any descent direction by minimising the cubic model, and fits the model
/// again to each trial that is not good enough.
///
/// Where trials are cheap it refines the step with losses alone. Elsewhere each trial brings its
/// gradient, which gives the curvature free, and serves the next iteration if the trial is taken.
std::optional<Arrival> cubic_search(Landscape& landscape, Line& line, double first_distance,
                                    Regime first_regime, std::int64_t max_trials);

}  // namespace cacute::detail
