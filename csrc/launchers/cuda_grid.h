#pragma once

#include <c10/core/Device.h>

#include <memory>

#include "launchers/grid.h"

namespace cacute::detail {

/// Compiles each kernel at its first launch. Throws if CUDA's libraries cannot be loaded.
std::shared_ptr<Grid> cuda_grid(at::Device device);

}  // namespace cacute::detail
