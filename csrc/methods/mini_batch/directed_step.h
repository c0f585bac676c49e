#pragma once

#include "methods/step_size/direction.h"
#include "optimizer/in_place_step.h"

namespace cacute::detail {

/// The state of a method that takes such steps along a direction with this one.
class DirectedLayout {
 public:
  explicit DirectedLayout(const StateLayout& of_direction);

  const StateLayout& with(bool averaging) const { return averaging ? averaged_ : plain_; }

 private:
  StateLayout plain_;
  StateLayout averaged_;
};

/// One step of a method that is a `Direction` under the `StepSizeRule`, and perhaps averaged. The
/// method must declare a `DirectedLayout`, and have the options `stay_finite` and `averaging`.
Move take_directed_step(InPlaceStep& step, Direction& direction, Decay decay);

}  // namespace cacute::detail
