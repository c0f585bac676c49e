#pragma once

// The CUDA kernels, for any operation. Sums go by a fixed tree, so that ranks agree bit for bit.
// There is no warp intrinsic here, since the tests play these kernels on the CPU.

#include "kernels/launch.h"
#include "kernels/walks.h"

namespace cacute::kernels {

template <int kSums>
__device__ void add_up_threads(const Terms<double, kSums>& own, double* totals) {
  __shared__ double sums[kSums][kBlockThreads];
  const int thread = static_cast<int>(threadIdx.x);
  for (int s = 0; s < kSums; ++s) {
    sums[s][thread] = own.of[s];
  }
  for (int half = kBlockThreads / 2; half > 0; half /= 2) {
    __syncthreads();
    if (thread < half) {
      for (int s = 0; s < kSums; ++s) {
        sums[s][thread] += sums[s][thread + half];
      }
    }
  }
  if (thread == 0) {
    for (int s = 0; s < kSums; ++s) {
      totals[s] = sums[s][0];
    }
  }
}

/// The last one that starts no later. An empty tensor has no block, and is passed over.
__device__ inline int tensor_of_block(const Launch& launch, Index block) {
  int low = 0;
  for (int high = launch.tensors; high - low > 1;) {
    const int middle = (low + high) / 2;
    if (launch.first_blocks[middle] <= block) {
      low = middle;
    } else {
      high = middle;
    }
  }
  return low;
}

/// A block for each `kBlockEntries` entries of each tensor.
template <typename Op>
__global__ void __launch_bounds__(kBlockThreads) run_blocks(const Launch launch) {
  // The loads that a thread has under way, without which it would not keep the memory busy. Many
  // sums leave registers for fewer.
  constexpr int kEntriesAtOnce = Op::kSums > 2 ? 2 : 4;
  const Index block = blockIdx.x;
  const int tensor = tensor_of_block(launch, block);
  Op op = static_cast<const Op*>(launch.operations)[tensor];
  op.begin();
  const Index begin = (block - launch.first_blocks[tensor]) * kBlockEntries;
  const Index end = begin + kBlockEntries < op.count ? begin + kBlockEntries : op.count;
  typename Op::Result sums{};
  for (Index first = begin + threadIdx.x; first < end; first += kEntriesAtOnce * kBlockThreads) {
    typename Op::Entry entries[kEntriesAtOnce]{};
#pragma unroll
    for (int j = 0; j < kEntriesAtOnce; ++j) {
      if (const Index i = first + j * kBlockThreads; i < end) {
        entries[j] = op.read(i);
      }
    }
#pragma unroll
    for (int j = 0; j < kEntriesAtOnce; ++j) {
      if (const Index i = first + j * kBlockThreads; i < end) {
        const typename Op::Result terms = op.finish(i, entries[j]);
        for (int s = 0; s < Op::kSums; ++s) {
          sums.of[s] += terms.of[s];
        }
      }
    }
  }
  if constexpr (Op::kSums > 0) {
    add_up_threads(sums, launch.block_sums + block * Op::kSums);
  }
}

/// A block for each tensor.
template <int kSums>
__global__ void __launch_bounds__(kBlockThreads) add_up_blocks(const Launch launch) {
  const Index tensor = blockIdx.x;
  const Index end = launch.first_blocks[tensor + 1];
  Terms<double, kSums> sums{};
  for (Index block = launch.first_blocks[tensor] + threadIdx.x; block < end;
       block += kBlockThreads) {
    for (int s = 0; s < kSums; ++s) {
      sums.of[s] += launch.block_sums[block * kSums + s];
    }
  }
  add_up_threads(sums, launch.sums + tensor * kSums);
}

}  // namespace cacute::kernels
