#include "program/meters/device_meter.h"

#include <chrono>

#include "program/meters/host_memory.h"

#ifdef CACUTE_WITH_CUDA
#include "program/meters/cuda_meter.h"
#endif

namespace cacute::cli {

double seconds_of([[maybe_unused]] const char* name, [[maybe_unused]] c10::Device device,
                  const std::function<void()>& work) {
#ifdef CACUTE_WITH_CUDA
  if (device.is_cuda()) {
    return cuda_seconds_of(name, device, work);
  }
#endif
  const auto began = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
}

std::int64_t peak_bytes_of([[maybe_unused]] c10::Device device, const std::function<void()>& work) {
#ifdef CACUTE_WITH_CUDA
  if (device.is_cuda()) {
    return cuda_peak_bytes_of(device, work);
  }
#endif
  const HostMemoryMeter meter;
  work();
  return meter.peak_bytes();
}

}  // namespace cacute::cli
