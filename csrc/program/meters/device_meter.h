#pragma once

#include <c10/core/Device.h>

#include <cstdint>
#include <functional>

namespace cacute::cli {

/// The time that the work takes on the device. On CUDA it comes from events, and the work is an
/// NVTX range of this name.
double seconds_of(const char* name, c10::Device device, const std::function<void()>& work);

/// The most bytes of tensors that the work holds at once, beyond those alive before it.
std::int64_t peak_bytes_of(c10::Device device, const std::function<void()>& work);

}  // namespace cacute::cli
