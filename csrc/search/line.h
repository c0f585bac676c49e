#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "search/cubic_model.h"
#include "search/move.h"
#include "search/regularized_objective.h"

namespace cacute::detail {

/// The points x − t·d from an origin, with the cubic model along them. No trial is evaluated twice.
///
/// The groups' learning rates bend the direction and scale every trial, so that each test is made
/// on the step really taken. Each trial is projected into the bounds.
class Line {
 public:
  /// Reads the origin's scalars, the slope, any curvature and one scalar of the caller's in one
  /// transfer. The origin must outlive the line.
  Line(RegularizedObjective& objective, Point& origin, const at::Tensor& direction,
       bool with_curvature, const at::Tensor& callers_scalar = {});

  const Point& origin() const { return origin_; }
  const CubicModel& model() const { return model_; }
  /// NaN if none was given.
  double callers_scalar() const { return callers_scalar_; }
  /// Whether the objective answers along the line without a pass over its data.
  bool has_cheap_trials() const { return ray_ != nullptr; }
  void forgo_cheap_trials() { ray_.reset(); }
  /// False if the curvature is not finite.
  bool measure_curvature();

  // By distance, which is before `lr` scales it.

  /// The distance of t = 1.
  double unit_distance() const { return length_; }
  /// The decrease that the slope predicts.
  double predicted_decrease(double distance) const;
  double loss_at(double distance);
  /// Whether the loss falls by this fraction of that.
  TrialResult lowers_at(double distance, double fraction);
  /// The point, which the objective should expect to evaluate next.
  at::Tensor arrive_at(double distance);
  Move accept_at(double distance, Regime regime);

  // By cubic coefficient M, for the trial `down(M)`, whose predicted decrease is `gain(M)`.

  TrialResult lowers(double coefficient, double fraction);
  /// Whether the cubic model bounds the loss.
  bool holds(double coefficient);
  /// Doubles the coefficient until it `holds`.
  std::optional<double> backtrack(double coefficient, std::int64_t max_trials);
  Move accept(double coefficient, Regime regime = Regime::Cubic);

 private:
  double step_size(double distance) const;
  at::Tensor position(double distance);
  std::optional<double> known_loss(double distance) const;

  RegularizedObjective& objective_;
  const Point& origin_;
  at::Tensor direction_;
  at::Tensor length_on_device_;
  double length_ = 0;
  double scale_;
  CubicModel model_{0, StepReport::kUnknown};
  DecreaseTest test_{0, 0};
  double callers_scalar_ = 0;
  std::unique_ptr<Ray> ray_;
  std::vector<std::pair<double, double>> losses_;
  std::pair<double, at::Tensor> last_position_;
};

}  // namespace cacute::detail
