#pragma once

// Schedule-Free's averaging (Defazio and others, arXiv:2405.15682), which takes a schedule's place.
// kernels/formulas.h has the arithmetic, and docs/averaging.md states the rule.

#include <vector>

#include "methods/step_size/adam_settings.h"
#include "methods/step_size/layer.h"

namespace cacute::detail {

/// How far each average follows z in a step that has been counted. With a share of 1 it starts
/// anew, as it does if the values were changed from outside.
std::vector<double> choose_shares(Layers& layers, const Figures& figures, const AdamGroups& groups);

}  // namespace cacute::detail
