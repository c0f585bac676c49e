#pragma once

#include "launchers/grid.h"
#include "passes/passes.h"

namespace cacute::detail {

/// By a kernel. `grid` is that of the batch's device, and null for the host.
void run_fused(Pass pass, const Batch& batch, Grid* grid, Sums& sums);

}  // namespace cacute::detail
