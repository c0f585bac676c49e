#pragma once

// Adam's step on the named rows of a table, under `sparse_updates`. A row that comes after a gap of
// k steps makes up for them: its mean square fades as zero gradients would make it, and it takes k
// steps' decay and averaging. It also takes now what its momentum would add over a gap as long.

#include <cstddef>
#include <string>

#include "methods/mini_batch/adam_kernels.h"
#include "optimizer/in_place_step.h"

namespace cacute::detail {

StateLayout row_update_layout();

/// As `AdamKernels::scaled_gradients`, with zeros in the other rows.
at::Tensor scaled_row_gradients(const Slot& slot, const at::Tensor& mean_squares,
                                const AdamScalars& scalars);
void update_rows(const Slots& slots, std::size_t index, const AdamTensors& moments,
                 const AdamScalars& scalars, const Descent& descent);

/// Notes which rows a step has moved for good.
void record_row_updates(InPlaceStep& step);

/// What to tell the user if the option is missing, or serves nothing. Otherwise it is empty.
std::string hint_on_sparse_updates(InPlaceStep& step);

}  // namespace cacute::detail
