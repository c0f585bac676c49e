#include "passes/grids.h"

#include <c10/util/Exception.h>

#include <mutex>
#include <set>
#include <unordered_map>
#include <utility>

#include "base/errors.h"
#include "launchers/cuda_grid.h"
#include "libtorch/compat.h"
#include "libtorch/out_of_memory.h"
#include "passes/self_check.h"

namespace cacute::detail {
namespace {

struct DeviceGrid {
  std::shared_ptr<Grid> grid;
  /// Whether `grid` is the one to use, even if it is null.
  bool is_settled = false;
  std::set<std::pair<at::ScalarType, at::ScalarType>> checked_types;
};

struct DeviceGrids {
  std::mutex mutex;
  std::unordered_map<at::Device, DeviceGrid> by_device;
};

DeviceGrids& device_grids() {
  static DeviceGrids all;
  return all;
}

}  // namespace

Grid* checked_grid(at::Device device, at::ScalarType value_type, at::ScalarType gradient_type) {
  const std::lock_guard lock(device_grids().mutex);
  DeviceGrid& own = device_grids().by_device[device];
  const bool is_portable = own.is_settled && own.grid == nullptr;
  if (is_portable || own.checked_types.count({value_type, gradient_type}) > 0) {
    return own.grid.get();
  }
  try {
    if (!own.is_settled) {
      own.grid = device.is_cuda() && cuda_version() > 0 ? cuda_grid(device) : nullptr;
      own.is_settled = true;
    }
    if (own.grid != nullptr) {
      compare_with_portable_path(*own.grid, device, value_type, gradient_type);
      own.checked_types.emplace(value_type, gradient_type);
    }
  } catch (const std::exception& error) {
    // That may pass, and a rank that changed its path would round unlike the others.
    if (is_out_of_memory(error)) {
      throw;
    }
    own = {nullptr, true, {}};
    TORCH_WARN("cacute: its kernels cannot be used on ", device,
               ", so steps there take a slower path: ", headline(error));
  }
  return own.grid.get();
}

void set_grid(at::Device device, std::shared_ptr<Grid> grid) {
  const std::lock_guard lock(device_grids().mutex);
  device_grids().by_device[device] = {std::move(grid), true, {}};
}

}  // namespace cacute::detail
