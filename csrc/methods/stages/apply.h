#pragma once

// The third stage of a step: one pass over the parameters and their state.

#include "methods/stages/decide.h"
#include "methods/stages/direction.h"
#include "optimizer/in_place_step.h"

namespace cacute::detail {

/// The move's `step_size` is the fraction of the plan that `stay_finite` allowed.
Move apply(const Plan& plan, InPlaceStep& step, Direction& direction, bool averages);

}  // namespace cacute::detail
