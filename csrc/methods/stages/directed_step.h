#pragma once

#include <array>

#include "drivers/mini_batch_step.h"
#include "methods/stages/direction.h"

namespace cacute::detail {

/// The state of a method that takes such steps along a direction with this one.
class DirectedLayout {
 public:
  explicit DirectedLayout(const StateLayout& of_direction);

  const StateLayout& of(const AdamGroups& groups) const;

 private:
  /// By `averaging`, and then by `sparse_updates`.
  std::array<std::array<StateLayout, 2>, 2> layouts_;
};

/// One step of the Adam family along any direction. The method must declare a `DirectedLayout`.
Move take_directed_step(MiniBatchStep& step, const AdamGroups& groups, Direction& direction);

}  // namespace cacute::detail
