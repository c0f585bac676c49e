#pragma once

// Adam's update on some rows of a table. A row that comes after a gap of k steps makes up for them:
// its mean square fades as zero gradients would make it, and it takes k steps' decay and averaging.
// It also takes now what its momentum would add over a gap as long.

#include "passes/passes.h"

namespace cacute::detail {

/// The table's `gradient` has only these rows, with its terms in it and in the widened dtype.
/// `gaps` has that dtype too, and counts the steps since each row last moved, with this one.
void update_rows(const Operands& table, const at::Tensor& rows, const at::Tensor& gaps);

}  // namespace cacute::detail
