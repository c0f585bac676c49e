#include "problems/matrices/sparse_kernels.h"

#include <algorithm>
#include <array>

#include "base/simd.h"

namespace cacute::problems {
namespace {

template <bool kOnes>
[[gnu::always_inline]] inline double value_at(const RowRange& rows, std::int64_t entry) {
  return kOnes ? 1.0 : rows.values[entry];
}

/// A row's sum does not depend on its neighbours, so any order of the rows gives the same bits.
template <bool kOnes, bool kPrefetches, typename T>
void times_vector(const RowRange rows, const T* dense, T* out) {
  // One sum would wait on its own additions, so four run at once: over four short rows of the same
  // length, or over the quarters of a long one.
  constexpr std::int64_t kLanes = 4;
  constexpr std::int64_t kLookAhead = 48;
  const std::int64_t last_entry = rows.offsets[rows.last] - 1;
  const auto term = [&](std::int64_t entry) {
    if (kPrefetches) {
      __builtin_prefetch(dense + rows.indices[std::min(entry + kLookAhead, last_entry)]);
    }
    return value_at<kOnes>(rows, entry) * dense[rows.indices[entry]];
  };
  const auto store = [&](std::int64_t row, double sum) {
    out[rows.targets != nullptr ? rows.targets[row] : row] = static_cast<T>(sum);
  };
  for (std::int64_t row = rows.first; row < rows.last;) {
    const std::int32_t* offsets = rows.offsets + row;
    const std::int64_t length = offsets[1] - offsets[0];
    std::int64_t entry = offsets[0];
    std::array<double, kLanes> sums{};
    if (length < kLongRow && row + kLanes <= rows.last && offsets[2] == entry + 2 * length &&
        offsets[3] == entry + 3 * length && offsets[4] == entry + 4 * length) {
      for (; entry < offsets[1]; ++entry) {
        for (std::int64_t lane = 0; lane < kLanes; ++lane) {
          sums[lane] += term(entry + lane * length);
        }
      }
      for (const double sum : sums) {
        store(row++, sum);
      }
      continue;
    }
    for (; length >= kLongRow && entry + kLanes <= offsets[1]; entry += kLanes) {
      for (std::int64_t lane = 0; lane < kLanes; ++lane) {
        sums[lane] += term(entry + lane);
      }
    }
    for (; entry < offsets[1]; ++entry) {
      sums[0] += term(entry);
    }
    store(row++, (sums[0] + sums[1]) + (sums[2] + sums[3]));
  }
}

/// Sums `kBlock` columns at a time in registers, for as long as that many are left.
template <std::int64_t kBlock, typename T>
[[gnu::always_inline]] inline void times_blocks(const RowRange& rows, std::int64_t row,
                                                const T* dense, std::int64_t width,
                                                std::int64_t column, T* out) {
  // The rows of `dense` are read in no order that the processor could foresee.
  constexpr std::int64_t kLookAhead = 8;
  for (; column + kBlock <= width; column += kBlock) {
    std::array<T, kBlock> sums{};
    for (std::int64_t entry = rows.offsets[row]; entry < rows.offsets[row + 1]; ++entry) {
      const T value = rows.values != nullptr ? static_cast<T>(rows.values[entry]) : T(1);
      const T* source = dense + rows.indices[entry] * width + column;
      if (kBlock >= 8 && entry + kLookAhead < rows.offsets[rows.last]) {
        const T* soon = dense + rows.indices[entry + kLookAhead] * width + column;
        __builtin_prefetch(soon);
        __builtin_prefetch(soon + kBlock / 2);
        __builtin_prefetch(soon + kBlock);
      }
#pragma omp simd
      for (std::int64_t i = 0; i < kBlock; ++i) {
        sums[i] += value * source[i];
      }
    }
    for (std::int64_t i = 0; i < kBlock; ++i) {
      out[row * width + column + i] = sums[i];
    }
  }
  if constexpr (kBlock > 1) {
    times_blocks<kBlock / 2>(rows, row, dense, width, column, out);
  }
}

template <typename T>
CACUTE_VECTORIZED void times_matrix(const RowRange rows, const T* dense, std::int64_t width,
                                    T* out) {
  for (std::int64_t row = rows.first; row < rows.last; ++row) {
    times_blocks<16>(rows, row, dense, width, 0, out);
  }
}

template <typename T>
void times(const RowRange& rows, const T* dense, std::int64_t width, T* out) {
  if (width > 1) {
    times_matrix(rows, dense, width, out);
  } else if (rows.values == nullptr) {
    (rows.is_scattered ? times_vector<true, true, T> : times_vector<true, false, T>)(rows, dense,
                                                                                     out);
  } else {
    (rows.is_scattered ? times_vector<false, true, T> : times_vector<false, false, T>)(rows, dense,
                                                                                       out);
  }
}

template <bool kOnes>
void outer_products(const RowRange rows, const double* weights, std::int64_t size, double* out) {
  for (std::int64_t row = rows.first; row < rows.last; ++row) {
    const std::int64_t begin = rows.offsets[row];
    const std::int64_t end = rows.offsets[row + 1];
    for (std::int64_t i = begin; i < end; ++i) {
      const double weighted = weights[row] * value_at<kOnes>(rows, i);
      double* target = out + rows.indices[i] * size;
      for (std::int64_t j = begin; j <= i; ++j) {
        target[rows.indices[j]] += weighted * value_at<kOnes>(rows, j);
      }
    }
  }
}

}  // namespace

void multiply_rows(const RowRange& rows, const double* dense, std::int64_t width, double* out) {
  times(rows, dense, width, out);
}

void multiply_rows(const RowRange& rows, const float* dense, std::int64_t width, float* out) {
  times(rows, dense, width, out);
}

void add_outer_products(const RowRange& rows, const double* weights, std::int64_t size,
                        double* out) {
  (rows.values == nullptr ? outer_products<true> : outer_products<false>)(rows, weights, size, out);
}

}  // namespace cacute::problems
