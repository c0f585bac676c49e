#pragma once

#include <ATen/core/Tensor.h>

#include <functional>

namespace cacute::problems {

using LinearMap = std::function<at::Tensor(const at::Tensor&)>;

/// map(input), differentiable any number of times, since a linear map's derivative is its adjoint.
at::Tensor apply_linear_map(const at::Tensor& input, const LinearMap& map,
                            const LinearMap& adjoint);

}  // namespace cacute::problems
