#pragma once

#include <cacute/report.h>

#include <functional>
#include <optional>
#include <vector>

#include "objectives/tensor_loss.h"
#include "optimizer/groups.h"
#include "optimizer/parameter_states.h"
#include "optimizer/state.h"
#include "search/directional_derivatives.h"
#include "search/move.h"
#include "tensors/parameter_views.h"

namespace cacute::detail {

/// What a GradScaler hands to a step, as float32 scalars that are not read. Either may be
/// undefined.
struct LossScale {
  /// What the gradients still have to be divided by.
  at::Tensor scale;
  /// Not 0 if one of them had overflowed.
  at::Tensor overflows;
};

/// One step, as a mini-batch method sees it. The method writes to the parameters and to their
/// state tensors itself, and only once it knows that the step is finite.
class MiniBatchStep {
 public:
  struct Context {
    TensorLoss& loss;
    const ParameterVector& parameters;
    const Groups& groups;
    const StateLayout& layout;
    ParameterStates& states;
    State& state;
    /// The last step's views, by position, which this one takes up and leaves there again.
    std::vector<ParameterView>& kept_views;
    /// Null where the parameters are whole.
    const Sharding* sharding;
    LossScale loss_scale;
  };

  explicit MiniBatchStep(Context context) : context_(std::move(context)) {}

  /// Takes the gradients. Each parameter that has one and is not frozen gets a view. Throws if a
  /// view's state does not fit.
  void open(bool curvature_follows, std::vector<GroupSettings> settings);
  /// Adds up the gradients' squares, and leaves the sums on the device.
  void measure_gradients();
  /// Brings those to the host, in one read with these vectors of the method's, and returns their
  /// numbers. An undefined one has none.
  std::vector<std::vector<double>> read_with(const Tensors& vectors);
  /// Adds up the ranks' parts of what was read, and of the method's lists, which have a weighted
  /// number for each view. The `rider` is added up too, and its length must not depend on the
  /// views.
  void add_up_ranks(std::vector<std::vector<double>>& lists, std::vector<double>& rider);
  /// The status, if what was read ends the step.
  std::optional<Status> check_start();

  /// Whether no view may move. Then the views are those of the frozen groups.
  bool is_idle() const { return is_idle_; }
  /// Whether a large table moves whole, though its sparse gradient names few of its rows.
  bool has_unnamed_table() const { return has_unnamed_table_; }
  /// Whether the GradScaler has found an overflow, after the read.
  bool has_overflowed() const { return has_overflowed_; }
  ParameterViews& views() { return views_; }
  State& state() const { return context_.state; }
  const Groups& groups() const { return context_.groups; }
  const Sharding* sharding() const { return context_.sharding; }

  /// For a method that decides on the device. The loss is undefined if the step has none.
  at::Tensor loss_on_device() const;
  at::Tensor gradient_norm_on_device() const;
  /// These two come with the read.
  double gradient_norm() const { return figures_.gradient_norm; }
  const std::vector<double>& gradient_squares() const { return figures_.by_view.front(); }

  bool has_curvature() const { return context_.loss.has_curvature(); }
  bool is_repeatable() const { return context_.loss.is_repeatable(); }
  DirectionalDerivatives derivatives_along(const DirectionByPack& direction, Probing probing);

  /// Calls `update` with the fraction 1 of the step. With `stay_finite`, it then tries ½, ¼, …
  /// until the loss is finite, each from the same values and `written` state tensors. The move's
  /// `step_size` is the fraction.
  Move apply(const std::function<void(double)>& update, const std::vector<Tensors>& written);

  /// Makes the views' states the optimizer's.
  void keep() { context_.states.keep(views_, context_.layout); }
  /// Adds the figures of the start, and the counts.
  void complete(StepReport& report) const;
  /// What the loss answered at the start. Call it last.
  TensorEvaluation take_start();

 private:
  /// Returns, by leaf, the scale that is left for `measure_gradients` to take out.
  Tensors unscale_or_leave_to_kernels();
  ParameterView view_of(const ParameterVector::Segment& segment, const at::Tensor& gradient);
  Move apply_where_finite(const std::function<void(double)>& update,
                          const std::vector<Tensors>& written);
  double counted_loss();

  Context context_;
  std::vector<GroupSettings> settings_;
  TensorEvaluation start_;
  ParameterViews views_;
  bool is_idle_ = false;
  bool has_unnamed_table_ = false;
  bool has_overflowed_ = false;
  Sums squares_;
  StartFigures figures_;
  StepReport report_;
};

}  // namespace cacute::detail
