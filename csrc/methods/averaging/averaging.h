#pragma once

// Schedule-Free's averaging (Defazio and others, arXiv:2405.15682), which takes a schedule's place.
// descent.h has the formulas, and docs/averaging.md states the rule.

#include <vector>

#include "methods/averaging/descent.h"
#include "optimizer/in_place_step.h"

namespace cacute::detail {

/// The point that the parameter does not hold: the average in train mode, and y in eval mode.
inline constexpr TensorField kAverage = TensorField::like_parameter("average", IfMissing::Remake);

StateLayout averaging_layout();

/// Throws in eval mode. Otherwise it has the step read what `choose_shares` needs.
void begin_averaged_step(InPlaceStep& step);

/// How far each average follows z, after the step's verdict. A slot's step counts for its entry in
/// `weights`, and its average starts anew if its values were changed from outside.
std::vector<double> choose_shares(InPlaceStep& step, const std::vector<double>& weights);

}  // namespace cacute::detail
