#pragma once

// The rows of a table that its sparse gradient names.

#include <ATen/core/Tensor.h>

#include "tensors/parameter_views.h"

namespace cacute::detail {

/// Turns a view's sparse gradient into its `named_rows` and their gradient, which then has the
/// view's terms in it. A shard or a vector is left as it is.
void take_named_rows(ParameterView& view);

/// Whether a step on all entries would be slow for a sparse gradient of so few.
bool is_mostly_unnamed(const at::Tensor& sparse_gradient);

}  // namespace cacute::detail
