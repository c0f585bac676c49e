#pragma once

// Autograd misses what passes through `item` or `math.sin`, and a Jacobian by hand may have a slip.
// Neither raises an error, so the function itself is asked.

#include "jacobians/jacobian.h"
#include "jacobians/recorder.h"

namespace cacute::detail {

/// Whether the residuals at x change otherwise than the Jacobian says, along a random direction.
/// Of a batch it asks a few fits. A right Jacobian usually costs one call.
bool disagrees_with_function(Recorder& recorder, const at::Tensor& x, const at::Tensor& residuals,
                             const Jacobian& jacobian);

/// A random point near x, within the bounds. Unlike a start or an optimum, it lies on no kink, and
/// makes no term vanish.
at::Tensor point_beside(const Recorder& recorder, const at::Tensor& x);

}  // namespace cacute::detail
