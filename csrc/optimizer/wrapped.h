#pragma once

#include <cacute/optimizer.h>

#include <optional>

#include "tensors/sharding.h"

namespace cacute::detail {

/// What PyTorch's wrappers for several processes need of an optimizer. They exist only in Python.
struct Wrapped {
  /// An ordinary step on gradients that are already reduced, so no communicator is used. With
  /// `sharding`, the parameters are this rank's parts, and `loss` is its own.
  static void step(Optimizer& optimizer, const Sharding* sharding, std::optional<double> loss);
  /// A step without the communicator, for closures whose `backward` reduces.
  static at::Tensor step(Optimizer& optimizer, const Batches& batches);
  /// Whether the next step needs no more than the loss and the gradient at its start.
  static bool evaluates_once(const Optimizer& optimizer);

  /// A state that counts as none, and has every name that a step gives this parameter.
  static ParameterState blank_state(const Optimizer& optimizer, const at::Tensor& parameter);
};

}  // namespace cacute::detail
