#include "program/settings/hardware.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>
#include <fmt/format.h>
#include <torch/cuda.h>

#include <cstdlib>
#include <map>
#include <thread>

#ifdef __linux__
#include <sched.h>
#endif

#include "base/errors.h"
#include "program/settings/usage_error.h"

namespace cacute::cli {
namespace {

at::Device parse_device(const std::string& name) {
  try {
    return {name};
  } catch (const c10::Error&) {
    throw UsageError(fmt::format("--device: unknown device '{}'; try cpu, cuda or cuda:N", name));
  }
}

void check_device(const at::Device& device) {
  if (device.is_cuda()) {
    const auto count = static_cast<int>(torch::cuda::device_count());
    if (count == 0 || device.index() >= count) {
      throw std::runtime_error(
          fmt::format("--device {}: no such CUDA device is available; {}", device.str(),
                      at::hasCUDA() ? fmt::format("this machine has {}", count)
                                    : "there is no GPU, or this LibTorch was built without CUDA"));
    }
  }
  try {
    at::zeros({1}, device).cpu();
  } catch (const c10::Error& error) {
    throw std::runtime_error(fmt::format("--device {}: the device is not available ({:.80})",
                                         device.str(), detail::headline(error)));
  }
}

int usable_cores() {
#ifdef __linux__
  if (cpu_set_t cores; sched_getaffinity(0, sizeof cores, &cores) == 0) {
    return CPU_COUNT(&cores);
  }
#endif
  const auto cores = static_cast<int>(std::thread::hardware_concurrency());
  return cores > 0 ? cores : at::get_num_threads();
}

}  // namespace

at::TensorOptions select_hardware(const Hardware& hardware, at::ScalarType default_type) {
  const at::Device device = parse_device(hardware.device);
  check_device(device);
  if (hardware.threads > 0) {
    at::set_num_threads(hardware.threads);
  } else if (std::getenv("OMP_NUM_THREADS") == nullptr) {
    // Debian's LibTorch would take half of the cores.
    at::set_num_threads(usable_cores());
  }
  const std::map<std::string, at::ScalarType> types{{"", default_type},
                                                    {"float64", at::kDouble},
                                                    {"float32", at::kFloat},
                                                    {"bfloat16", at::kBFloat16}};
  return at::device(device).dtype(types.at(hardware.dtype));
}

}  // namespace cacute::cli
