#pragma once

#include <cacute/drivers.h>

#include <optional>

#include "optimizer/state.h"
#include "search/line.h"
#include "search/move.h"
#include "search/regularized_objective.h"

namespace cacute::detail {

/// One step, as a full-batch method sees it: the function, where it starts, and what the method has
/// learned.
class FullBatchStep {
 public:
  /// `reach` is the option of that name, or 0.
  FullBatchStep(RegularizedObjective& objective, State& state, double tolerance, double reach)
      : objective_(objective),
        start_(objective.start()),
        state_(state),
        tolerance_(tolerance),
        reach_(reach) {}

  /// Evaluates the start. Returns the status if the step ends there.
  std::optional<Status> open(const at::Tensor& x, Opening opening);

  RegularizedObjective& objective() const { return objective_; }
  State& state() const { return state_; }
  double tolerance() const { return tolerance_; }
  Point& start() { return start_; }
  /// The line down the gradient from the start. It has its curvature after `Opening::Curvature`.
  Line& descent();

  /// How far from the start a search may begin, before `lr`. It may be infinite.
  double reach();
  /// The option: that distance over ‖x‖ + 1, or 0 for no limit.
  double relative_reach() const { return reach_; }
  /// The least M with which `down(M)` stays within that, as `newton(M)` does on a convex loss.
  double least_coefficient() { return start_.gradient_norm / reach() / reach(); }

  /// `NonFinite` or `Converged`, if the point is.
  std::optional<Status> check_convergence(const Point& point) const;

  /// For methods that do not test their steps: moves to x − t·direction, scaled by each group's
  /// `lr`, and halves t until the loss there is finite.
  Move move_scaled(const at::Tensor& x, const at::Tensor& direction, double t, Regime regime);

 private:
  void make_descent(bool with_curvature);
  /// ‖x‖ at the start, without the frozen entries.
  at::Tensor size_on_device() const;

  RegularizedObjective& objective_;
  Point& start_;
  State& state_;
  double tolerance_;
  double reach_;
  std::optional<double> size_;
  std::optional<Line> descent_;
};

}  // namespace cacute::detail
