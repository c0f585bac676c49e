#pragma once

// Which devices have a grid, and whether it can be trusted.

#include <ATen/core/Tensor.h>

#include <memory>

#include "launchers/grid.h"

namespace cacute::detail {

/// Null if the device takes the portable path. The first call for these dtypes compares the kernels
/// with that path. If they cannot load or they differ, it warns, and the device has no grid from
/// then on.
Grid* checked_grid(at::Device device, at::ScalarType value_type, at::ScalarType gradient_type);

/// Gives a device this grid, which is checked in the same way. Null gives it the portable path.
void set_grid(at::Device device, std::shared_ptr<Grid> grid);

}  // namespace cacute::detail
