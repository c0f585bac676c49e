#pragma once

// CaCuSOAP's own state: the eigenbases P and Q of the moving averages of GGᵀ and GᵀG, for the
// gradient G of each matrix, and these statistics in the coordinates of the bases.

#include <cacute/parameter_state.h>

#include <cstdint>
#include <vector>

#include "methods/soap/whole_layers.h"
#include "tensors/parameter_views.h"

namespace cacute::detail {

StateLayout layout_of_bases();

/// How many gradients the view's moments hold, with this step's.
double age_of_moments(const ParameterView& view);

struct RotatedView {
  std::size_t view;
  /// Without its operands.
  RotatedLayer layer;
};

/// Counts the step, and returns the views that are rotated in it, by position. One whose bases have
/// other blocks than it should have now leaves them, and gets new tensors. `sharding` may be null.
std::vector<RotatedView> prepare_bases(ParameterViews& views, const Sharding* sharding);

/// The `step`, `exp_avg` and `exp_avg_sq` of a whole parameter's stored state, in the parameter's
/// own coordinates.
ParameterState unrotated_moments(const ParameterState& state);

/// Notes the sizes of the blocks in a stored state of format version 3, which has them by a rule.
void note_blocks_of_version_3(ParameterState& state, std::vector<std::int64_t> shape,
                              double block_size);

}  // namespace cacute::detail
