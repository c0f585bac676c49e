#pragma once

// The rows of a table that its sparse gradient names.

#include <ATen/core/Tensor.h>

#include "tensors/slots.h"

namespace cacute::detail {

/// Turns a slot's sparse gradient into its `named_rows` and their gradient, which then has the
/// slot's sign and its decay in it. A shard or a vector is left as it is.
void take_named_rows(Slot& slot);

/// With zeros in the rows that are not named.
at::Tensor whole_gradient(const Slot& slot);

/// Whether a step on all entries would be slow for a sparse gradient of so few.
bool is_mostly_unnamed(const at::Tensor& sparse_gradient);

}  // namespace cacute::detail
