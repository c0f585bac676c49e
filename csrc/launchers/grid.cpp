#include "launchers/grid.h"

#include <fmt/format.h>

#include <cstring>

#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {

// The table goes through the device's memory. As an argument of the kernel it could have 4 kB,
// which would take a launch for every 40 tensors.
at::Tensor run_on_grid(Grid& grid, at::Device device, const Table& table) {
  using kernels::Index;
  const auto tensors = static_cast<std::int64_t>(table.counts.size());
  const auto words = static_cast<std::int64_t>(table.operations.size() / sizeof(Index));
  const at::Tensor on_host = at::empty({tensors + 1 + words}, at::kLong);
  auto* first_blocks = on_host.data_ptr<std::int64_t>();
  first_blocks[0] = 0;
  for (std::int64_t i = 0; i < tensors; ++i) {
    first_blocks[i + 1] =
        first_blocks[i] + (table.counts[i] + kernels::kBlockEntries - 1) / kernels::kBlockEntries;
  }
  std::memcpy(first_blocks + tensors + 1, table.operations.data(), table.operations.size());
  const std::int64_t blocks = first_blocks[tensors];

  // These may be freed while the kernels run, since the allocator reuses them on this stream only.
  const at::Tensor on_device = uploaded(on_host, device);
  const at::Tensor sums = table.type.sums > 0 ? at::empty({tensors + blocks, table.type.sums},
                                                          at::device(device).dtype(at::kDouble))
                                              : at::Tensor();
  kernels::Launch launch{};
  launch.first_blocks = static_cast<const Index*>(on_device.data_ptr());
  launch.operations = launch.first_blocks + tensors + 1;
  launch.tensors = static_cast<int>(tensors);
  if (sums.defined()) {
    launch.sums = sums.data_ptr<double>();
    launch.block_sums = launch.sums + tensors * table.type.sums;
  }
  if (blocks > 0) {
    grid.launch(fmt::format("cacute::kernels::run_blocks<{}>", table.type.name()), blocks, launch);
  }
  if (!sums.defined()) {
    return {};
  }
  grid.launch(fmt::format("cacute::kernels::add_up_blocks<{}>", table.type.sums), tensors, launch);
  return sums.narrow(0, 0, tensors);
}

}  // namespace cacute::detail
