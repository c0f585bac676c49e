#pragma once

// The cubic term, layer by layer. It caps each tensor's step size so that a step changes the layer
// by a share of its size. docs/optimizers.md states the rule.

#include <vector>

#include "tensors/slots.h"

namespace cacute::detail {

/// Each slot's step size where no curvature is known, in the units of Adam's learning rate.
std::vector<double> layer_caps(const Slots& slots);

}  // namespace cacute::detail
