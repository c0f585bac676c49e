#pragma once

#include "kernels/numbers.h"

namespace cacute::kernels {

constexpr int kBlockThreads = 256;
constexpr Index kBlockEntries = 16384;

/// The one argument of every kernel. Its pointers are to the device's memory.
struct Launch {
  /// The table, with an operation for each tensor.
  const void* operations;
  /// Each operation's first block, and then the count of all blocks.
  const Index* first_blocks;
  int tensors;
  /// The sums of each block, and those of each tensor.
  double* block_sums;
  double* sums;
};

}  // namespace cacute::kernels
