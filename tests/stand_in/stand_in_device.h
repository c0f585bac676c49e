#pragma once

#include <c10/core/Device.h>

#include <cstdint>

namespace cacute::testing {

/// A PrivateUse1 device over host memory. As on a GPU, mixing its tensors with CPU tensors fails.
c10::Device stand_in_device();

/// Its `dot` refuses more elements. CUDA's limit is 2³¹ − 1, which no quick test could reach.
constexpr std::int64_t kLongestDot = std::int64_t{1} << 24;

/// While this lives, its float32 convolutions round their operands as cuDNN's do, if TF32 is
/// allowed.
class Tf32Convolutions {
 public:
  Tf32Convolutions();
  Tf32Convolutions(const Tf32Convolutions&) = delete;
  Tf32Convolutions& operator=(const Tf32Convolutions&) = delete;
  ~Tf32Convolutions();
};

struct DeviceCounts {
  /// Operations that would launch a kernel.
  std::int64_t launches = 0;
  /// Transfers to the host, each of which would stall a GPU.
  std::int64_t reads = 0;
  /// The most rows that one thread of `embedding_bag` would have added up.
  std::int64_t longest_bag = 0;
  /// What the launches have read and written.
  std::int64_t bytes = 0;
  /// The most entries of any tensor that was made.
  std::int64_t largest_temporary = 0;
};

/// For a launch that is no operation of LibTorch's.
void count_launch(std::int64_t bytes);
/// The counts since the last call.
DeviceCounts take_device_counts();

}  // namespace cacute::testing
