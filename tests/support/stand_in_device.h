#pragma once

#include <c10/core/Device.h>

#include <cstdint>

namespace cacute::testing {

/// A PrivateUse1 device over host memory. As on a GPU, mixing its tensors with CPU tensors fails.
c10::Device stand_in_device();

struct DeviceCounts {
  /// Operations that would launch a kernel.
  std::int64_t launches = 0;
  /// Transfers to the host, each of which would stall a GPU.
  std::int64_t reads = 0;
};

/// The counts since the last call.
DeviceCounts take_device_counts();

}  // namespace cacute::testing
