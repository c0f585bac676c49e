#pragma once

#include "tensors/slots.h"

namespace cacute::detail {

/// Subtracts from each slot its gradient times its group's step size, in place. The step sizes and
/// `moves` are scalars on the slots' home device, and are not read from there. Where `moves` is
/// false nothing changes, even if a gradient is not finite. Returns whether any value changed.
at::Tensor subtract_gradients(Slots& slots, const Tensors& step_sizes, const at::Tensor& moves);

}  // namespace cacute::detail
