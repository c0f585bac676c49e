#pragma once

#include <cacute/drivers.h>

#include <optional>
#include <vector>

#include "drivers/mini_batch_step.h"
#include "gradients/reducing_wrapper.h"
#include "optimizer/driver.h"
#include "tensors/sharding.h"

namespace cacute::detail {

/// Makes the loss a `TensorLoss`, and lets the method update each tensor in place. Only these steps
/// can leave the gradients to a wrapper, take a part of the parameters, or bear a scaled loss.
class MiniBatchDriver : public Driver {
 public:
  /// Throws `std::bad_cast` if the optimizer has another driver.
  static MiniBatchDriver& of(Optimizer& optimizer) {
    return dynamic_cast<MiniBatchDriver&>(Driver::of(optimizer));
  }

  at::Tensor step_on_gradients() override;
  at::Tensor step_on_closures(const Batches& batches) override;
  at::Tensor step_on_objective(Objective& objective) override;
  void set_mode(Mode mode) override { set_mode(mode, /*sharding=*/nullptr); }
  void restore(const Snapshot& snapshot) override;
  const StateLayout& state_layout() const override { return rule().state_layout(); }

  /// An ordinary step on gradients that are already reduced, so no communicator is used. With
  /// `sharding`, the parameters are this rank's parts, and `loss` is its own.
  void step_on_reduced(const Sharding* sharding, std::optional<double> loss);
  /// A step that calls its closures once, in which the wrapper reduces and not the communicator.
  at::Tensor step_under(ReducingWrapper& wrapper, const Batches& batches);
  /// Calls the closures as that step would, and leaves the gradients in `.grad()`. The parameters
  /// are the wrapper's, of which the optimizer may step on parts. Returns the loss.
  at::Tensor make_gradients(Tensors parameters, const Batches& batches, ReducingWrapper& wrapper);
  /// For the following steps of a method that `takes_scaled_loss`.
  void set_loss_scale(LossScale loss_scale) { loss_scale_ = std::move(loss_scale); }

  /// `eval` or `train`. With `sharding`, the parameters are this rank's parts.
  void set_mode(Mode wanted, const Sharding* sharding);
  std::optional<Mode> mode() const { return mode_; }
  /// For a wrapper that loads states itself.
  void forget_mode() { mode_.reset(); }

 private:
  struct Closures;
  /// Where a step's loss comes from: either `tensors` or `objective`.
  struct Source {
    AutogradLoss* tensors;
    Objective* objective;
    Rollback rollback;
    /// Null where the parameters are whole.
    const Sharding* sharding;
  };

  const MiniBatchOptimizer& rule() const { return static_cast<MiniBatchOptimizer&>(optimizer()); }
  void migrate(Snapshot& snapshot) const override;
  at::Tensor call_and_step(const Batches& batches, ReducingWrapper* wrapper);
  at::Tensor take_step(ParameterVector& parameters, const Source& source);
  StepOutcome update(const ParameterVector& parameters, TensorLoss& loss, const Source& source);

  /// Which point the parameters hold under averaging. It is not saved, so it is unknown at first.
  std::optional<Mode> mode_;
  std::vector<ParameterView> kept_views_;
  LossScale loss_scale_;
};

}  // namespace cacute::detail
