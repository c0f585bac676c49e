#pragma once

// The third stage of a step: one pass over the parameters and their state.

#include "drivers/mini_batch_step.h"
#include "methods/stages/decide.h"
#include "methods/stages/direction.h"

namespace cacute::detail {

/// The move's `step_size` is the fraction of the plan that `stay_finite` allowed.
Move apply(const Plan& plan, MiniBatchStep& step, Direction& direction, bool averages);

}  // namespace cacute::detail
