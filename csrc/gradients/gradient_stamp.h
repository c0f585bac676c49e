#pragma once

// Tells the gradients that a step left in `.grad()` from those that the user made.
//
// The stamp is the tensor's count of changes, written into its label. A weak reference would do,
// but it pins a small block between the freed gradients, which keeps the host's allocator from
// reusing them.

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <optional>

namespace cacute::detail {

/// `changes` is what `changes_since_stamp` will say. An undefined tensor is left alone.
void stamp(const at::Tensor& gradient, std::uint32_t changes = 0);

/// How often it has been changed in place. Empty if it is undefined, or has no stamp.
std::optional<std::uint32_t> changes_since_stamp(const at::Tensor& gradient);

/// Whether it is as a step left it.
inline bool is_leftover(const at::Tensor& gradient) {
  return changes_since_stamp(gradient) == 0U;
}

}  // namespace cacute::detail
