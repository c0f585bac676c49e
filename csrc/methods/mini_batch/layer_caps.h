#pragma once

// The cubic term, layer by layer. It caps each tensor's step size so that a step changes the
// layer's spectral norm by a fixed share. docs/optimizers.md states the rule.

#include <cstdint>
#include <vector>

#include "tensors/slots.h"

namespace cacute::detail {

/// Whether step `number`, counted from 1, needs the norms of the values.
bool layer_sizes_are_due(const Slots& slots, std::int64_t number);
void measure_layer_sizes(Slots& slots, const std::vector<double>& value_norms);

/// The longest step size of each slot, in the units of Adam's learning rate.
std::vector<double> layer_caps(const Slots& slots);

/// Records a step of this size, which moves a layer even when the gradients are pure noise.
void note_layer_step(Slot& slot, double step_size);

}  // namespace cacute::detail
