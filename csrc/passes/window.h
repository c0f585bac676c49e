#pragma once

#include <ATen/core/Tensor.h>

#include <array>
#include <cstdint>

#include "kernels/walks.h"

namespace cacute::detail {

/// Some entries of a tensor, and their places in a buffer. Offsets and strides count in the memory
/// of each, from its first entry.
struct Window {
  struct Axis {
    bool operator==(const Axis& other) const {
      return size == other.size && stride.own == other.stride.own &&
             stride.packed == other.stride.packed;
    }

    std::int64_t size = 1;
    kernels::Place stride{1, 1};
  };

  /// The first so many entries of both.
  explicit Window(std::int64_t entries) : Window({0, 0}, {{{entries}}}) {}
  /// The axes may come in any order. Only a window of one axis may have 2³¹ entries or more.
  Window(kernels::Place first_entry, std::array<Axis, 4> all_axes);

  std::int64_t count() const;
  /// Throws unless the window lies within both tensors, which must have no gaps.
  kernels::Walk walk_over(const at::Tensor& own, const at::Tensor& packed) const;

  kernels::Place first;
  /// In the order of the tensor's own memory.
  std::array<Axis, 4> axes;
};

}  // namespace cacute::detail
