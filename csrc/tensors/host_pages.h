#pragma once

#include <ATen/core/Tensor.h>

namespace cacute::detail {

/// Lets go of a temporary. If that frees a large block on the host, its pages go back to the
/// system. glibc would keep them, and yet cannot fit the next aligned block of that size into them,
/// so that a pass over the layers would grow the process by a copy of the parameters.
void discard(at::Tensor tensor);

}  // namespace cacute::detail
