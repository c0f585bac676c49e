#pragma once

#include <ATen/core/Tensor.h>

#include "tensors/slots.h"

namespace cacute::detail {

/// Sums over all slots, each by its weight, which are still on their home device.
struct SlotNorms {
  /// With the decay. A scalar that is finite only if every entry is.
  at::Tensor gradient;
  /// Σ (decay / 2)‖value‖², or undefined where there is no decay.
  at::Tensor decay_loss;
  /// A vector with the norm of each slot's value, unweighted, if that was asked for.
  at::Tensor values;
};

SlotNorms norms_of(const Slots& slots, bool with_values);

}  // namespace cacute::detail
