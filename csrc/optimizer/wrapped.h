#pragma once

#include <cacute/optimizer.h>

#include <optional>

#include "gradients/reducing_wrapper.h"
#include "optimizer/in_place_step.h"
#include "optimizer/parameter_states.h"
#include "tensors/sharding.h"

namespace cacute::detail {

/// What `minimize` needs of an optimizer, and Python for its `state` and for the wrappers of
/// several processes.
struct Wrapped {
  /// An ordinary step on gradients that are already reduced, so no communicator is used. With
  /// `sharding`, the parameters are this rank's parts, and `loss` is its own.
  static void step(Optimizer& optimizer, const Sharding* sharding, std::optional<double> loss);
  /// A step that calls its closures once, in which the wrapper reduces and not the communicator.
  static at::Tensor step(Optimizer& optimizer, const Batches& batches, ReducingWrapper& wrapper);
  /// Calls the closures as that step would, and leaves the gradients in `.grad()`. The parameters
  /// are the wrapper's, of which the optimizer may step on parts. Returns the loss.
  static at::Tensor make_gradients(Optimizer& optimizer, Tensors parameters, const Batches& batches,
                                   ReducingWrapper& wrapper);
  /// For the following steps of a method that `takes_scaled_loss`.
  static void set_loss_scale(Optimizer& optimizer, LossScale loss_scale);
  /// `eval` or `train`. With `sharding`, the parameters are this rank's parts.
  static void set_mode(Optimizer& optimizer, Mode mode, const Sharding* sharding);
  /// The mode, if it is known. A wrapper that loads states itself must reset it.
  static std::optional<Mode>& mode(Optimizer& optimizer);

  /// It will not warn of a step that stalls or is not finite.
  static void leave_statuses_to_caller(Optimizer& optimizer);

  static const StateLayout& state_layout(const Optimizer& optimizer);
  /// Has the following steps keep the parameters' states there, or in the optimizer if it is null.
  /// Returns the place that was lent before.
  static ParameterStates* lend(Optimizer& optimizer, ParameterStates* states);
  /// A state that counts as none, and has every name that a step gives this part of a parameter.
  static ParameterState blank_state(const Optimizer& optimizer, const at::Tensor& part,
                                    at::IntArrayRef whole_shape);
};

}  // namespace cacute::detail
