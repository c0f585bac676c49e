#include "search/line.h"

#include <cmath>

#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {

Line::Line(RegularizedObjective& objective, Point& origin, const at::Tensor& direction,
           bool with_curvature, const at::Tensor& callers_scalar)
    : objective_(objective),
      origin_(origin),
      direction_(objective.learning_rates().relative(direction)),
      scale_(objective.learning_rates().largest()),
      ray_(objective.ray(origin, direction_)) {
  const bool is_steepest = direction_.is_same(origin.gradient);
  length_on_device_ = is_steepest ? origin.gradient_norm_on_device : l2_norm(direction_);
  const std::vector<double> values = origin.fetch(
      {length_on_device_, is_steepest ? at::Tensor() : detail::dot(origin.gradient, direction_),
       with_curvature ? objective.curvature(origin, direction_, length_on_device_, ray_.get())
                      : at::Tensor(),
       callers_scalar});
  callers_scalar_ = values[3];
  length_ = values[0];
  model_ = {is_steepest ? length_ : values[1] / length_, values[2]};
  test_ = origin.decrease_test();
}

bool Line::measure_curvature() {
  if (std::isnan(model_.curvature)) {
    model_.curvature =
        read(objective_.curvature(origin_, direction_, length_on_device_, ray_.get()));
  }
  return std::isfinite(model_.curvature);
}

double Line::predicted_decrease(double distance) const {
  return model_.slope * scale_ * distance;
}

double Line::loss_at(double distance) {
  if (const auto known = known_loss(distance)) {
    return *known;
  }
  double loss = StepReport::kUnknown;
  if (std::isfinite(step_size(distance))) {
    loss = ray_ ? objective_.loss(*ray_, step_size(distance), [&] { return position(distance); })
                : objective_.loss(position(distance));
  }
  losses_.emplace_back(distance, loss);
  return loss;
}

TrialResult Line::lowers_at(double distance, double fraction) {
  const double predicted = predicted_decrease(distance);
  return test_.judge(loss_at(distance), fraction * predicted, predicted);
}

at::Tensor Line::arrive_at(double distance) {
  at::Tensor x = position(distance);
  if (ray_) {
    ray_->arrive(step_size(distance), x);
  }
  return x;
}

Move Line::accept_at(double distance, Regime regime) {
  Move move = Move::to(arrive_at(distance), regime, step_size(distance));
  move.report.next_loss = known_loss(distance).value_or(StepReport::kUnknown);
  move.report.curvature = model_.curvature;
  return move;
}

TrialResult Line::lowers(double coefficient, double fraction) {
  return lowers_at(model_.distance(coefficient), fraction);
}

bool Line::holds(double coefficient) {
  const double distance = model_.distance(coefficient);
  const double loss = loss_at(distance);
  // An unchanged loss means a step below the precision, and a larger coefficient would not help.
  return test_.bounds(loss, model_.change(scale_ * distance, coefficient)) || loss == origin_.loss;
}

std::optional<double> Line::backtrack(double coefficient, std::int64_t max_trials) {
  return search_coefficient(coefficient, max_trials, [&](double trial) {
    return holds(trial) ? TrialResult::Pass : TrialResult::Fail;
  });
}

Move Line::accept(double coefficient, Regime regime) {
  Move move = accept_at(model_.distance(coefficient), regime);
  move.report.cubic_coefficient = coefficient;
  return move;
}

double Line::step_size(double distance) const {
  return scale_ * distance / length_;
}

at::Tensor Line::position(double distance) {
  if (!last_position_.second.defined() || last_position_.first != distance) {
    last_position_ = {
        distance, objective_.box().project(shifted(origin_.x, direction_, -step_size(distance)))};
  }
  return last_position_.second;
}

std::optional<double> Line::known_loss(double distance) const {
  for (const auto& [tried, loss] : losses_) {
    if (tried == distance) {
      return loss;
    }
  }
  return std::nullopt;
}

}  // namespace cacute::detail
