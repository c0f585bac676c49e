#include "passes/window.h"

#include <c10/util/Exception.h>

#include <algorithm>
#include <limits>

namespace cacute::detail {
namespace {

constexpr unsigned kBitsOfIndex = 31;

/// By Granlund and Montgomery's theorem, the quotients are exact.
kernels::Divider divider_by(std::int64_t size) {
  const auto divisor = static_cast<std::uint64_t>(std::clamp<std::int64_t>(size, 1, INT32_MAX));
  unsigned shift = kBitsOfIndex;
  while ((std::uint64_t{1} << (shift - kBitsOfIndex)) < divisor) {
    ++shift;
  }
  const std::uint64_t multiplier = ((std::uint64_t{1} << shift) + divisor - 1) / divisor;
  return {static_cast<unsigned>(divisor), static_cast<unsigned>(multiplier), shift};
}

}  // namespace

Window::Window(kernels::Place first_entry, std::array<Axis, 4> all_axes)
    : first(first_entry), axes(all_axes) {
  const auto rank_of = [](const Axis& axis) {
    return axis.size == 1 ? std::numeric_limits<kernels::Index>::max() : axis.stride.own;
  };
  std::sort(axes.begin(), axes.end(),
            [&](const Axis& a, const Axis& b) { return rank_of(a) > rank_of(b); });
}

std::int64_t Window::count() const {
  return axes[0].size * axes[1].size * axes[2].size * axes[3].size;
}

kernels::Walk Window::walk_over(const at::Tensor& own, const at::Tensor& packed) const {
  kernels::Place last = first;
  for (const Axis& axis : axes) {
    last.own += (axis.size - 1) * axis.stride.own;
    last.packed += (axis.size - 1) * axis.stride.packed;
  }
  TORCH_INTERNAL_ASSERT(count() == 0 || (last.own < own.numel() && last.packed < packed.numel()));
  TORCH_INTERNAL_ASSERT(count() == axes[3].size || count() <= INT32_MAX);
  return {first,
          {axes[0].stride, axes[1].stride, axes[2].stride, axes[3].stride},
          axes[3].size,
          {divider_by(axes[1].size), divider_by(axes[2].size), divider_by(axes[3].size)}};
}

}  // namespace cacute::detail
