#pragma once

// Runs a table of operations on the host, in SIMD loops on LibTorch's threads.

#include <algorithm>
#include <cstdint>
#include <vector>

#include "base/simd.h"
#include "kernels/walks.h"
#include "launchers/threads.h"

namespace cacute::detail {

// The loops call these, since a variable in the body of a SIMD loop would be kept in memory.
template <typename Op>
CACUTE_INLINE void run_entry(const Op& op, kernels::Index i) {
  op.finish(i, op.read(i));
}

template <int kLanes, typename Op>
CACUTE_INLINE void add_entry(const Op& op, kernels::Index i, double* lane) {
  const typename Op::Result terms = op.finish(i, op.read(i));
#pragma GCC unroll 8
  for (int s = 0; s < Op::kSums; ++s) {
    lane[s * kLanes] += terms.of[s];
  }
}

/// The lanes let the sums vectorise, and fix their order on every processor.
template <typename Op>
CACUTE_VECTORIZED void run_stretch(const Op op, kernels::Index begin, kernels::Index end,
                                   [[maybe_unused]] double* sums) {
  if constexpr (Op::kSums == 0) {
#pragma omp simd
    for (kernels::Index i = begin; i < end; ++i) {
      run_entry(op, i);
    }
  } else {
    constexpr int kLanes = 32;
    double lanes[Op::kSums * kLanes]{};
    kernels::Index first = begin;
    for (; first + kLanes <= end; first += kLanes) {
#pragma omp simd
      for (int lane = 0; lane < kLanes; ++lane) {
        add_entry<kLanes>(op, first + lane, lanes + lane);
      }
    }
    for (; first < end; ++first) {
      add_entry<kLanes>(op, first, lanes);
    }
    for (int lane = 0; lane < kLanes; ++lane) {
      for (int s = 0; s < Op::kSums; ++s) {
        sums[s] += lanes[s * kLanes + lane];
      }
    }
  }
}

template <typename Work>
CACUTE_INLINE void run_place(const Work& work, kernels::Index own, kernels::Index packed) {
  work.finish({own, packed}, work.read({own, packed}));
}

/// Line by line, since only a line without gaps vectorises.
template <typename Work>
CACUTE_VECTORIZED void run_stretch(const kernels::Walking<Work> op, kernels::Index begin,
                                   kernels::Index end, double* /*sums*/) {
  const kernels::Place stride = op.walk.strides[3];
  for (kernels::Index skipped = begin % op.walk.line; begin < end; skipped = 0) {
    const kernels::Place first = op.walk.at(begin);
    const kernels::Index count = std::min(end - begin, op.walk.line - skipped);
    if (stride.own == 1 && stride.packed == 1) {
#pragma omp simd
      for (kernels::Index i = 0; i < count; ++i) {
        run_place(op.work, first.own + i, first.packed + i);
      }
    } else {
      for (kernels::Index i = 0; i < count; ++i) {
        run_place(op.work, first.own + i * stride.own, first.packed + i * stride.packed);
      }
    }
    begin += count;
  }
}

/// Adds each operation's sums to its row of `sums`.
template <typename Op>
void run_on_host(std::vector<Op> table, double* sums) {
  // Their bounds do not depend on the threads, so neither do the sums.
  struct Chunk {
    std::size_t row;
    kernels::Index begin;
    typename Op::Result sums;
  };
  std::vector<Chunk> chunks;
  std::vector<std::int64_t> sizes;
  for (std::size_t row = 0; row < table.size(); ++row) {
    table[row].begin();
    for (kernels::Index begin = 0; begin < table[row].count; begin += kChunkEntries) {
      chunks.push_back({row, begin, {}});
      sizes.push_back(std::min<std::int64_t>(kChunkEntries, table[row].count - begin));
    }
  }
  in_parallel(sizes, [&](std::size_t first, std::size_t last) {
    for (std::size_t k = first; k < last; ++k) {
      // An update follows the sums, and so starts on the memory that they left in the cache.
      const std::size_t i = Op::kSums > 0 ? k : first + last - 1 - k;
      Chunk& chunk = chunks[i];
      run_stretch(table[chunk.row], chunk.begin, chunk.begin + sizes[i], chunk.sums.of);
    }
  });
  for (const Chunk& chunk : chunks) {
    for (int s = 0; s < Op::kSums; ++s) {
      sums[chunk.row * Op::kSums + s] += chunk.sums.of[s];
    }
  }
}

}  // namespace cacute::detail
