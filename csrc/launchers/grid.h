#pragma once

// Runs a table of operations on a device, by the kernels of kernels/grid.cuh.

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <string>

#include "kernels/launch.h"
#include "launchers/table.h"

namespace cacute::detail {

/// One device's way to start those kernels.
class Grid {
 public:
  virtual ~Grid() = default;

  /// Queues a kernel on the device's current stream. `kernel` is its name in C++.
  virtual void launch(const std::string& kernel, std::int64_t blocks,
                      const kernels::Launch& arguments) = 0;
};

/// Returns each operation's sums as a row, which is not read. Undefined if they have none.
at::Tensor run_on_grid(Grid& grid, at::Device device, const Table& table);

}  // namespace cacute::detail
