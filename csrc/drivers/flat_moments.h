#pragma once

#include <cacute/snapshot.h>

#include <vector>

namespace cacute::detail {

/// Version 1 kept CaCuAdam's moments as two vectors, with one count for all parameters. This gives
/// each parameter its own. The snapshot has been checked against the parameters.
void split_flat_moments(Snapshot& snapshot, const std::vector<at::Tensor>& parameters);

}  // namespace cacute::detail
