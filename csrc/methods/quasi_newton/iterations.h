#pragma once

#include <cacute/options.h>

#include "drivers/full_batch_step.h"
#include "methods/quasi_newton/inverse_hessian.h"

namespace cacute::detail {

/// Only a step that starts without an estimate measures the curvature, and not within bounds,
/// which a difference of gradients might cross.
Opening quasi_newton_opening(const FullBatchStep& step, bool has_estimate);

/// One call of `step` in a method with `QuasiNewtonOptions`: searches along the estimate's
/// direction, and refines the estimate, again and again.
Move iterate(FullBatchStep& step, InverseHessian& estimate, const OptionSet& options);

}  // namespace cacute::detail
