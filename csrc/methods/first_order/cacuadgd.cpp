#include <cacute/methods/cacuadgd.h>

#include <algorithm>

#include "drivers/full_batch_step.h"

namespace cacute {

detail::Opening CaCuAdGD::opening(const detail::FullBatchStep& /*step*/) const {
  return detail::Opening::Curvature;
}

detail::Move CaCuAdGD::advance(detail::FullBatchStep& step) const {
  using detail::TrialResult;
  detail::Line& line = step.descent();
  const double alpha = options().alpha();
  const double share = 2 * (1 - alpha) / 3;
  const double ratio = 3 * std::max(line.model().curvature, 0.0) / (4 * alpha);
  // Ĥ: with a lower coefficient, the measured curvature would spoil the step.
  const double floor = detail::clamp_coefficient(ratio / line.model().slope * ratio);
  const double least = detail::clamp_coefficient(step.least_coefficient());
  double h = step.state().number("cubic_coefficient", options().cubic_coefficient());

  if (h / 16 > std::max(floor, least) && line.holds(h / 16) &&
      line.lowers(h / 16, share) == TrialResult::Pass) {
    h /= 16;
  } else if (h > floor || floor < least || line.lowers(floor, share) != TrialResult::Pass) {
    // Up to Ĥ, doubling leaves the trial where it has just failed. One out of reach fails untried.
    while (h <= std::max(floor, least)) {
      h *= 2;
    }
    const auto found = detail::search_coefficient(h, options().max_trials(), [&](double trial) {
      return line.lowers(std::max(trial, floor), share);
    });
    if (!found) {
      return detail::Move::stop(Status::Stalled);
    }
    h = *found;
  }
  step.state().set("cubic_coefficient", h);
  return line.accept(std::max(h, floor), h > floor ? Regime::Cubic : Regime::Quadratic);
}

}  // namespace cacute
