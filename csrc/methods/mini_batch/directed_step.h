#pragma once

#include <array>

#include "methods/step_size/direction.h"
#include "optimizer/in_place_step.h"

namespace cacute::detail {

/// The state of a method that takes such steps along a direction with this one.
class DirectedLayout {
 public:
  explicit DirectedLayout(const StateLayout& of_direction);

  const StateLayout& of(const Groups& groups) const;

 private:
  /// By `averaging`, and then by `sparse_updates`.
  std::array<std::array<StateLayout, 2>, 2> layouts_;
};

/// One step of a method that is a `Direction` under the `StepSizeRule`, and perhaps averaged. The
/// method must declare a `DirectedLayout`, and have the options `stay_finite` and `averaging`.
Move take_directed_step(InPlaceStep& step, Direction& direction, Decay decay);

}  // namespace cacute::detail
