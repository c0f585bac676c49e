#pragma once

#include "passes/passes.h"

namespace cacute::detail {

/// The portable path for operands that have a window. Equal windows that lie evenly in one buffer
/// share their launches, if they are listed in a row.
void run_portable_on_windows(Pass pass, const Batch& batch, Sums& sums);

}  // namespace cacute::detail
