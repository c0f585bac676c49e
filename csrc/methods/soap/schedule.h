#pragma once

// At which steps a matrix adds to its statistics, and refreshes its bases.

#include <cstdint>
#include <vector>

#include "methods/soap/blocks.h"

namespace cacute::detail {

struct Duties {
  bool observes = false;
  bool refreshes = false;
};

/// One parameter's place in the cycle, which goes from 0 to 1.
struct Phase {
  double of_first_matrix = 0;
  double to_next_matrix = 0;
};

/// Spreads the matrices' entries evenly over the cycle, with equal shapes next to each other. It
/// depends on the whole shapes and their order alone, and so not on devices or ranks.
std::vector<Phase> phases_of(const std::vector<BlockedShape>& shapes);

struct Schedule {
  Duties duties_of(std::int64_t matrix) const;

  /// Those that the bases have had, with this one.
  std::int64_t steps = 0;
  std::int64_t refresh_interval = 1;
  Phase phase;
  /// A gradient of zeros tells nothing, and the statistics would only decay to subnormal numbers.
  bool has_gradient = true;
};

}  // namespace cacute::detail
