#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "jacobians/recording.h"
#include "vectors/reading.h"

namespace cacute::detail {

/// Which residuals share a sweep. No row of the data may bear on two of them.
enum class Grouping : std::uint8_t {
  /// Those of one tensor that the function returned or joined.
  ByPiece,
  /// Those of one column of such a tensor, as for a network with several outputs.
  ByColumn,
};

struct PartialJacobian {
  /// Jᵀ of each fit, as [fits, n, m]. Undefined if all columns are missing.
  at::Tensor columns;
  /// The columns of J that are wrong, in any fit.
  std::vector<std::int64_t> missing;
};

/// The Jacobian from one sweep for each group. Unless the graph is elementwise, a random product by
/// autograd checks every column. It gives up early if at least `most_missing` would be missing.
PartialJacobian jacobian_by_rows(Recording& recording, bool is_batch, Grouping grouping,
                                 std::int64_t most_missing, RareChecks& checks);

/// The name of the operation that keeps the sweeps from these columns: the last one that mixes
/// rows, or else one that takes their parameters in a way that the sweeps do not know.
std::string obstacle_in(Recording& recording, const std::vector<std::int64_t>& missing);

/// All columns missing.
PartialJacobian empty_jacobian(std::int64_t parameters);

}  // namespace cacute::detail
