#pragma once

// What each tensor's state records of its values: how large they were at first, how far training
// has grown them, and whether they came trained.

#include <cstdint>
#include <vector>

#include "tensors/slots.h"

namespace cacute::detail {

bool is_matrix(const Slot& slot);

StateLayout layer_record_layout();

/// Whether step `number`, counted from 1, needs the norms of the values.
bool layer_sizes_are_due(const Slots& slots, std::int64_t number);
void measure_layer_sizes(Slots& slots, const std::vector<double>& value_norms);
/// Records a step of this size, which moves a layer even when the gradients are pure noise.
void note_layer_step(Slot& slot, double step_size, double lr);

/// For each slot, whether it is a matrix at its first step that looks trained. The answers are on
/// the slots' home device, to be read with the step's other figures. Undefined if no matrix is new.
at::Tensor examine_new_layers(const Slots& slots);
/// Where a layer is split over ranks, its answer is a vote of the parts. If any layer has a vote,
/// the split ones are gathered, one at a time, and get the answer of one process.
void record_new_layers(Slots& slots, const std::vector<double>& answers);

/// The root mean square of the entries at the first step.
double first_size_of(const Slot& slot);
/// The most that it rose in the early steps, beyond what a random walk of the same steps explains.
double growth_of(const Slot& slot);
bool came_trained(const Slot& slot);

}  // namespace cacute::detail
