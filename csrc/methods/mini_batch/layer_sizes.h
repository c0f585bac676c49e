#pragma once

// What each tensor's state records of its values: how large they were at first, how far training
// has grown them, and whether they came trained.

#include <cstdint>
#include <vector>

#include "tensors/slots.h"

namespace cacute::detail {

bool is_matrix(const Slot& slot);

/// Whether step `number`, counted from 1, needs the norms of the values.
bool layer_sizes_are_due(const Slots& slots, std::int64_t number);
void measure_layer_sizes(Slots& slots, const std::vector<double>& value_norms);
/// Records a step of this size, which moves a layer even when the gradients are pure noise.
void note_layer_step(Slot& slot, double step_size, double lr);

/// For each matrix at its first step, whether it came trained. The answers are on the slots' home
/// device, so that they can be read with the step's other figures. Undefined if there are none.
at::Tensor examine_new_layers(const Slots& slots);
void record_new_layers(Slots& slots, const std::vector<double>& answers);

/// The root mean square of the entries at the first step.
double first_size_of(const Slot& slot);
/// The most that it rose in the early steps, beyond what a random walk of the same steps explains.
double growth_of(const Slot& slot);
bool came_trained(const Slot& slot);

}  // namespace cacute::detail
