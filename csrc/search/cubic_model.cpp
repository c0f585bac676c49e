#include "search/cubic_model.h"

#include <algorithm>
#include <cmath>
#include <limits>

namespace cacute::detail {

double CubicModel::distance(double coefficient) const {
  return std::sqrt(slope) / std::sqrt(coefficient);
}

double CubicModel::minimiser(double coefficient) const {
  // The roots of Mr² + κr − σ, each in the form that does not cancel.
  const double root = std::sqrt(curvature * curvature + 4 * coefficient * slope);
  const double distance =
      curvature > 0 ? 2 * slope / (curvature + root) : (root - curvature) / (2 * coefficient);
  return distance > 0 ? distance : std::numeric_limits<double>::infinity();
}

double CubicModel::change(double distance, double coefficient) const {
  return distance * (distance * (curvature / 2 + coefficient * distance / 3) - slope);
}

double CubicModel::fit(double distance, double change) const {
  return 3 * ((change / distance + slope) / distance - curvature / 2) / distance;
}

TrialResult DecreaseTest::judge(double trial_loss, double required, double predicted) {
  if (trial_loss < loss_ && bounds(trial_loss, -required)) {
    return TrialResult::Pass;
  }
  // One tie may be a step that overshot by exactly twice. Two mean that nothing moves any more.
  ties_ = trial_loss == loss_ ? ties_ + 1 : 0;
  const bool hidden = !(predicted > epsilon_ * std::abs(loss_) / 2);
  return hidden || ties_ >= 2 ? TrialResult::TooShort : TrialResult::Fail;
}

bool DecreaseTest::bounds(double trial_loss, double change) const {
  return std::isfinite(trial_loss) && trial_loss - loss_ <= change + rounding();
}

double DecreaseTest::rounding() const {
  return 4 * std::max(epsilon_, working_epsilon_) * std::abs(loss_);
}

double clamp_coefficient(double coefficient) {
  return std::clamp(coefficient, 1e-290, 1e290);
}

std::optional<double> search_coefficient(double first, std::int64_t max_trials,
                                         const std::function<TrialResult(double)>& test) {
  double coefficient = clamp_coefficient(first);
  TrialResult tested = TrialResult::Fail;
  for (std::int64_t trial = 0; trial < max_trials && tested == TrialResult::Fail; ++trial) {
    tested = test(coefficient);
    if (tested == TrialResult::Pass) {
      return coefficient;
    }
    coefficient = clamp_coefficient(2 * coefficient);
  }
  // Each of these steps is four times as long as the last. A clear failure ends them.
  constexpr int kLongerSteps = 16;
  coefficient = first;
  for (int trial = 0; trial < kLongerSteps && tested == TrialResult::TooShort; ++trial) {
    coefficient = clamp_coefficient(coefficient / 16);
    tested = test(coefficient);
    if (tested == TrialResult::Pass) {
      return coefficient;
    }
  }
  return std::nullopt;
}

}  // namespace cacute::detail
