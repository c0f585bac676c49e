#pragma once

#include <ATen/core/Tensor.h>

#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// For each tensor, viewed as its first dimension by the rest: 1 if its rows are far more alike
/// than those of a random initialisation, as training makes them, and otherwise 0. Only a corner
/// is examined, so the cost does not grow with a tensor. The answers are a vector on `home`.
/// That of an undefined or empty tensor is 0.
at::Tensor look_trained(const Tensors& weights, at::Device home);

}  // namespace cacute::detail
