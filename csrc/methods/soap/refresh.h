#pragma once

#include <vector>

#include "methods/soap/matrices.h"

namespace cacute::detail {

/// Brings the bases that are due up to their statistics, and the moments into the new bases.
void refresh_due_bases(const std::vector<Stack>& stacks);

/// Brings the moments into the matrices' own coordinates. The mean squares lose their correlations.
void leave_bases(const std::vector<Stack>& stacks);

}  // namespace cacute::detail
