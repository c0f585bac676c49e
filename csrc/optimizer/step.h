#pragma once

#include <cacute/optimizer.h>

#include <optional>

#include "optimizer/state.h"
#include "search/landscape.h"
#include "search/line.h"
#include "search/move.h"

namespace cacute::detail {

/// One step, as a full-batch method sees it: the function, where it starts, and what the method has
/// learned.
class Step {
 public:
  Step(Landscape& landscape, State& state, double tolerance)
      : landscape_(landscape), state_(state), tolerance_(tolerance) {}

  /// Evaluates the start. Returns the status if the step ends there.
  std::optional<Status> open(const at::Tensor& x, Opening opening);

  Landscape& landscape() const { return landscape_; }
  State& state() const { return state_; }
  double tolerance() const { return tolerance_; }
  Point& start() { return start_; }
  /// The line down the gradient from the start. It has its curvature after `Opening::Curvature`.
  Line& descent();

  /// `NonFinite` or `Converged`, if the point is.
  std::optional<Status> verdict_on(const Point& point) const;

  /// For methods that do not test their steps: moves to x − t·direction, scaled by each group's
  /// `lr`, and halves t until the loss there is finite.
  Move move_scaled(const at::Tensor& x, const at::Tensor& direction, double t, Regime regime);

 private:
  Landscape& landscape_;
  State& state_;
  double tolerance_;
  Point start_;
  std::optional<Line> descent_;
};

}  // namespace cacute::detail
