#pragma once

#include <vector>

#include "methods/soap/matrices.h"

namespace cacute::detail {

/// Adam's step in the bases of each matrix. Those that are due add the gradient to their
/// statistics.
void take_rotated_steps(const std::vector<Stack>& stacks);

}  // namespace cacute::detail
