#pragma once

#include <array>
#include <cstdint>
#include <numeric>

#include "base/simd.h"

namespace cacute::detail {

/// The sum of `term(i)` for i below `size`, in float64. The lanes let the loop vectorise, and fix
/// the order of the sum on every processor.
template <typename Term>
CACUTE_VECTORIZED double sum_in_lanes(const Term term, std::int64_t size) {
  constexpr std::int64_t kLanes = 32;
  std::array<double, kLanes> sums{};
  std::int64_t i = 0;
  for (; i + kLanes <= size; i += kLanes) {
    for (std::int64_t lane = 0; lane < kLanes; ++lane) {
      sums[lane] += term(i + lane);
    }
  }
  for (; i < size; ++i) {
    sums[0] += term(i);
  }
  return std::accumulate(sums.begin(), sums.end(), 0.0);
}

}  // namespace cacute::detail
