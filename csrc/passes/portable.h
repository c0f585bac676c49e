#pragma once

// The passes by ATen's own operations, for devices without our kernels and for tensors with gaps.
// The launches do not grow with the number of tensors, nor the temporaries with their size.

#include <cstdint>

#include "passes/passes.h"

namespace cacute::detail {

/// The most entries that one multi-tensor operation takes, and so that a temporary has.
inline constexpr std::int64_t kPackEntries = std::int64_t{1} << 24;

void run_portable(Pass pass, const Batch& batch, Sums& sums);

/// The sampled values of the batch as one vector, in at least float32.
at::Tensor sampled_values(const Batch& batch);

}  // namespace cacute::detail
