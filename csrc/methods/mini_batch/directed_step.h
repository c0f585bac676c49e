#pragma once

#include "methods/step_size/direction.h"
#include "optimizer/in_place_step.h"

namespace cacute::detail {

/// One step of a method that is a `Direction` under the `StepSizeRule`. The method must declare the
/// state of both, and have the option `stay_finite`.
Move take_directed_step(InPlaceStep& step, Direction& direction, Decay decay);

}  // namespace cacute::detail
