#pragma once

#include <cacute/report.h>

#include <cstdint>
#include <functional>
#include <optional>
#include <vector>

#include "objectives/tensor_loss.h"
#include "optimizer/groups.h"
#include "optimizer/parameter_states.h"
#include "optimizer/state.h"
#include "search/directional_derivatives.h"
#include "search/move.h"
#include "tensors/slot_norms.h"
#include "tensors/slots.h"

namespace cacute::detail {

enum class Decay : std::uint8_t {
  /// A term of the loss.
  Coupled,
  /// Left to the method.
  Decoupled,
};

/// One step, as a mini-batch method sees it. The method writes to the parameters and to their
/// state tensors itself, and only once it knows that the step is finite.
class InPlaceStep {
 public:
  InPlaceStep(TensorLoss& loss, const ParameterVector& parameters, const Groups& groups,
              const StateLayout& layout, ParameterStates& states, State& state,
              const Sharding* sharding)
      : loss_(loss),
        parameters_(parameters),
        groups_(groups),
        layout_(layout),
        states_(states),
        state_(state),
        sharding_(sharding) {}

  /// Takes the gradients. Each parameter that has one and is not frozen gets a slot. Throws if
  /// a slot's state does not fit.
  void open(bool curvature_follows, Decay decay);
  /// Takes their norm, and leaves it on the device.
  void measure(bool with_value_norms);
  /// Brings what was measured to the host in one read, with the method's own figure for
  /// each slot if it has one, and adds up the ranks' parts. Returns the status if the step ends
  /// here.
  std::optional<Status> read_verdict(const at::Tensor& method_figures = {});

  /// Whether no slot may move. Then the slots are those of the frozen groups.
  bool is_idle() const { return is_idle_; }
  Slots& slots() { return slots_; }
  State& state() const { return state_; }
  const Groups& groups() const { return groups_; }
  double lr(const Slot& slot) const { return rates_[slot.group]; }
  double largest_lr() const;

  const at::Tensor& loss_on_device() const { return loss_on_device_; }
  const at::Tensor& gradient_norm_on_device() const { return norms_.gradient; }
  double gradient_norm() const { return report_.gradient_norm; }
  /// Empty unless they were measured and read.
  const std::vector<double>& value_norms() const { return figures_.value_norms; }
  const std::vector<double>& method_figures() const { return figures_.method_figures; }

  bool has_curvature() const { return loss_.has_curvature(); }
  bool is_repeatable() const { return loss_.is_repeatable(); }
  DirectionalDerivatives derivatives_along(const DirectionByPack& direction);

  /// Calls `update` with the fraction 1 of the step. With `stay_finite`, it then tries ½, ¼, …
  /// until the loss is finite, each from the same values and `written` state tensors. The move's
  /// `step_size` is the fraction.
  Move apply(const std::function<void(double)>& update, bool stay_finite,
             const std::vector<Tensors>& written);

  /// Makes the slots' states the optimizer's.
  void keep() { states_.keep(slots_, layout_); }
  /// Adds the figures of the start, and the counts.
  void complete(StepReport& report) const;
  /// What the loss answered at the start. Call it last.
  TensorEvaluation take_start();

 private:
  StartFigures read_figures(const at::Tensor& method_figures) const;
  Move apply_where_finite(const std::function<void(double)>& update,
                          const std::vector<Tensors>& written);
  double counted_loss();

  TensorLoss& loss_;
  const ParameterVector& parameters_;
  const Groups& groups_;
  const StateLayout& layout_;
  ParameterStates& states_;
  State& state_;
  /// Null where the parameters are whole.
  const Sharding* sharding_;

  TensorEvaluation start_;
  std::vector<double> rates_;
  Slots slots_;
  bool is_idle_ = false;
  SlotNorms norms_;
  at::Tensor loss_on_device_;
  StartFigures figures_;
  StepReport report_;
};

}  // namespace cacute::detail
