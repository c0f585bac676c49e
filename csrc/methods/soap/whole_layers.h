#pragma once

// A rotation needs whole matrices, at strides that a window describes. This gives them to it,
// wherever and however the layers lie.

#include <functional>
#include <vector>

#include "methods/soap/matrices.h"
#include "tensors/sharding.h"

namespace cacute::detail {

struct RotatedLayer {
  BlockedShape shape;
  /// This rank's part. With no gradient, it has only the moments, and the mean is its `value`.
  Operands operands;
  /// This rank's runs of them. With no gradient, there are no statistics.
  at::Tensor bases;
  at::Tensor statistics;
  Schedule schedule = {};
  /// Null unless the layer is split between ranks.
  const Shard* shard = nullptr;
  std::size_t position = 0;
};

using WorkOnStacks = std::function<void(const std::vector<Stack>&)>;

/// Each matrix goes through `work` once, and the values descend by its steps. A matrix that is
/// split goes to one rank with its state, and comes back. All ranks must give those in one order.
void work_on_whole(const std::vector<RotatedLayer>& layers, const Sharding* sharding,
                   const WorkOnStacks& work);

}  // namespace cacute::detail
