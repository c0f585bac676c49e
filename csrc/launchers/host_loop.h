#pragma once

// Runs a table of operations on the host, in SIMD loops on LibTorch's threads.

#include <c10/util/Type.h>

#include <algorithm>
#include <cstdint>
#include <cstring>

#include "base/simd.h"
#include "kernels/walks.h"
#include "launchers/table.h"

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

template <typename Work>
CACUTE_VECTORIZED void run_dense_line(const Work work, kernels::Place first, kernels::Index count) {
#pragma omp simd
  for (kernels::Index i = 0; i < count; ++i) {
    run_place(work, first.own + i, first.packed + i);
  }
}

/// Line by line, since only a line without gaps vectorises.
template <typename Work>
void run_stretch(const kernels::Walking<Work> op, kernels::Index begin, kernels::Index end,
                 double* /*sums*/) {
  const kernels::Place stride = op.walk.strides[3];
  for (kernels::Index skipped = begin % op.walk.line; begin < end; skipped = 0) {
    const kernels::Place first = op.walk.at(begin);
    const kernels::Index count = std::min(end - begin, op.walk.line - skipped);
    if (stride.own == 1 && stride.packed == 1) {
      run_dense_line(op.work, first, count);
    } else {
      for (kernels::Index i = 0; i < count; ++i) {
        run_place(op.work, first.own + i * stride.own, first.packed + i * stride.packed);
      }
    }
    begin += count;
  }
}

template <typename Op>
void run_stretch_of(const std::byte* bytes, std::int64_t begin, std::int64_t end, double* sums) {
  Op op;
  std::memcpy(&op, bytes, sizeof(op));
  op.begin();
  run_stretch(op, begin, end, sums);
}

template <typename Op>
inline constexpr OperationType kTypeOf{c10::demangle_type<Op>, sizeof(Op), Op::kSums,
                                       run_stretch_of<Op>};

/// Adds each operation's sums to its row of `sums`.
void run_on_host(const Table& table, double* sums);

}  // namespace cacute::detail
