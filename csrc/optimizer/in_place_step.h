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
#include "tensors/samples.h"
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
  /// Has the same read and message measure how far the values are from these fields.
  void probe_gaps(const TensorField& field, const TensorField& kept_sample) {
    gap_probe_.emplace(slots_, field, kept_sample);
  }
  /// Takes the gradients' norm, and leaves it on the device.
  void measure(const ChunkVisitor& visit = {});
  /// Brings what was measured to the host, in one read with these vectors of the method's, and
  /// returns their numbers. An undefined one has none.
  std::vector<std::vector<double>> read_with(const Tensors& vectors);
  /// Adds up the ranks' parts of what was read, and of the method's lists, which have a weighted
  /// number for each slot. A `rider` is added up too, and its length must not depend on the slots.
  /// Returns the status if the step ends here.
  std::optional<Status> verdict(const std::vector<std::vector<double>*>& lists,
                                std::vector<double>* rider = nullptr);
  /// Those three, for a method that has no figures of its own.
  std::optional<Status> verdict_on_gradients();

  /// Whether no slot may move. Then the slots are those of the frozen groups.
  bool is_idle() const { return is_idle_; }
  /// Whether a large table moves whole, though its sparse gradient names few of its rows.
  bool has_unnamed_table() const { return has_unnamed_table_; }
  Slots& slots() { return slots_; }
  State& state() const { return state_; }
  const Groups& groups() const { return groups_; }
  /// Null where the parameters are whole.
  const Sharding* sharding() const { return sharding_; }
  double lr(const Slot& slot) const { return rates_[slot.group]; }
  double largest_lr() const;

  const at::Tensor& loss_on_device() const { return loss_on_device_; }
  const at::Tensor& gradient_norm_on_device() const { return norms_.gradient; }
  double gradient_norm() const { return report_.gradient_norm; }
  /// The square norm of each slot's gradient, after the verdict.
  const std::vector<double>& gradient_squares() const { return figures_.by_slot.front(); }
  /// What `probe_gaps` asked for: the gaps after the verdict, and the rest, which is about this
  /// rank's parts, after the read.
  const std::vector<double>& square_gaps() const { return figures_.by_slot.at(1); }
  const std::vector<double>& gap_gains() const { return own_gaps_.gains; }
  const std::vector<double>& square_changes() const { return own_gaps_.square_changes; }

  bool has_curvature() const { return loss_.has_curvature(); }
  bool is_repeatable() const { return loss_.is_repeatable(); }
  DirectionalDerivatives derivatives_along(const DirectionByPack& direction,
                                           Probing probing = Probing::Balanced);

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
  Move apply_where_finite(const std::function<void(double)>& update,
                          const std::vector<Tensors>& written);
  double counted_loss();

  TensorLoss& loss_;
  const ParameterVector& parameters_;
  const Groups& groups_;
  const StateLayout& layout_;
  ParameterStates& states_;
  State& state_;
  const Sharding* sharding_;

  TensorEvaluation start_;
  std::vector<double> rates_;
  Slots slots_;
  bool is_idle_ = false;
  bool has_unnamed_table_ = false;
  SlotNorms norms_;
  std::optional<GapProbe> gap_probe_;
  Gaps own_gaps_;
  at::Tensor loss_on_device_;
  StartFigures figures_;
  StepReport report_;
};

}  // namespace cacute::detail
