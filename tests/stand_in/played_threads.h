#pragma once

// CUDA's threads, played by the CPU. Each runs until its next barrier before the next one starts,
// so a missing barrier gives a wrong result every time.

#include <cstdint>
#include <map>
#include <string>

namespace cacute::testing {

struct PlayedIndex {
  unsigned x = 0;
};

struct PlayedThreads {
  PlayedIndex block;
  PlayedIndex thread;
  /// What the kernels have loaded and stored of float32 tensors.
  std::int64_t bytes = 0;
};

inline PlayedThreads played_threads;

using PlayedKernel = void (*)(const void* launch);
/// By name. Each is of one variant of grid.cuh: "intact", or one with a fault that CMakeLists.txt
/// puts in.
std::map<std::string, PlayedKernel>& played_kernels(const std::string& variant);

void play_block(PlayedKernel kernel, const void* launch, std::int64_t block);
void wait_at_barrier();

}  // namespace cacute::testing
