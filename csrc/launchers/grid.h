#pragma once

// Runs a table of operations on a device, by the kernels of kernels/grid.cuh.

#include <ATen/core/Tensor.h>
#include <c10/util/Type.h>

#include <cstdint>
#include <string>
#include <vector>

#include "kernels/launch.h"

namespace cacute::detail {

/// One device's way to start those kernels.
class Grid {
 public:
  virtual ~Grid() = default;

  /// Queues a kernel on the device's current stream. `kernel` is its name in C++.
  virtual void launch(const std::string& kernel, std::int64_t blocks,
                      const kernels::Launch& arguments) = 0;
};

/// A table whose operations are only bytes.
struct Table {
  const char* operation_name;
  int sums;
  const void* operations;
  std::size_t bytes;
  std::vector<std::int64_t> counts;
};

/// Returns each operation's sums as a row, which is not read. Undefined if they have none.
at::Tensor run_on_grid(Grid& grid, at::Device device, const Table& table);

template <typename Op>
at::Tensor run_on_grid(Grid& grid, at::Device device, const std::vector<Op>& operations) {
  Table table{
      c10::demangle_type<Op>(), Op::kSums, operations.data(), operations.size() * sizeof(Op), {}};
  table.counts.reserve(operations.size());
  for (const Op& operation : operations) {
    table.counts.push_back(operation.count);
  }
  return run_on_grid(grid, device, table);
}

}  // namespace cacute::detail
