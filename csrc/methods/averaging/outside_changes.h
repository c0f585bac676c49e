#pragma once

// Notices values that were loaded or edited between steps. Averaging takes z from y − x, which
// would multiply such a change by 1 / `kGapOverLead`, and `eval` would swap it away.

#include <vector>

#include "methods/step_size/layer.h"

namespace cacute::detail {

std::vector<bool> changed_from_outside(const Layers& layers, const Figures& figures);

/// Notes what a step with this share and step size leaves of the gap that it found.
void expect_gap(AverageRecord& record, double gap, double share, double step_size);

}  // namespace cacute::detail
