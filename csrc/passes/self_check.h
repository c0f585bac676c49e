#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <string>
#include <vector>

#include "launchers/grid.h"
#include "passes/passes.h"

namespace cacute::detail {

/// Operands with every part that this value can have, for any pass. They depend on its shape and
/// layout alone, and use no generator. `move` takes each tensor from the host to where it is
/// wanted.
Operands test_operands(const at::Tensor& value, at::ScalarType gradient_type,
                       const std::function<at::Tensor(const at::Tensor&)>& move);

/// Runs each pass in each of its forms, on the two lists. Those of `fused` go through `grid`, or
/// the host's loop if that is null, and those of `portable` through the portable path. Throws at
/// the first difference.
void compare_passes(Grid* grid, const std::vector<Operands>& fused,
                    const std::vector<Operands>& portable);

/// The same on a few small tensors. It also loads every kernel that these dtypes need.
void compare_with_portable_path(Grid& grid, at::Device device, at::ScalarType value_type,
                                at::ScalarType gradient_type);

}  // namespace cacute::detail
