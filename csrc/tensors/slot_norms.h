#pragma once

#include <ATen/core/Tensor.h>

#include <functional>

#include "tensors/slots.h"

namespace cacute::detail {

/// Sums over all slots, each by its weight, which are still on their home device.
struct SlotNorms {
  /// With the decay. A scalar that is finite only if every entry is.
  at::Tensor gradient;
  /// Σ (decay / 2)‖value‖², or undefined where there is no decay.
  at::Tensor decay_loss;
  /// A vector with the terms of that norm's square, one for each slot.
  at::Tensor gradient_squares;
};

/// Gets the index of each chunk of the host while its gradient is in the cache, on any thread.
using ChunkVisitor = std::function<void(std::size_t)>;

SlotNorms norms_of(const Slots& slots, const ChunkVisitor& visit = {});

/// The norm of all values, on the home device. A tensor with an infinite entry is left out.
at::Tensor value_norm_of(const Slots& slots);

}  // namespace cacute::detail
