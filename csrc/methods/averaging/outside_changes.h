#pragma once

// Notices values that were loaded or edited between steps. Averaging takes z from y − x, which
// would multiply such a change by 1 / `kGapOverLead`, and `eval` would swap it away.

#include <vector>

#include "methods/averaging/descent.h"
#include "optimizer/in_place_step.h"

namespace cacute::detail {

/// The sampled values as the optimizer last left them.
inline constexpr TensorField kLastSample =
    TensorField::replicated("last_sample", sample_shape, IfMissing::Remake);

StateLayout outside_change_layout();

/// For each slot, after the verdict of a step that has probed the gaps.
std::vector<bool> changed_from_outside(InPlaceStep& step);

/// The same outside a step, at the cost of a read, and of a message if there are shards.
std::vector<bool> read_changes_from_outside(const Slots& slots, const TensorField& average,
                                            const Sharding* sharding);

/// Notes what gaps these strides leave.
void expect_gaps(InPlaceStep& step, const std::vector<Stride>& strides);

/// Must follow each write to the values. Shards would need a message to keep their copies of a
/// sample equal, so they keep none, and go by their gaps alone.
void keep_last_samples(Slots& slots, const Sharding* sharding);

}  // namespace cacute::detail
