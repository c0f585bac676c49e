#include "search/cubic_search.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>

#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

constexpr double kSufficientDecrease = 1e-4;
constexpr int kMaxRefinements = 4;

double shortened(double distance, double proposal) {
  return std::isfinite(proposal) ? std::clamp(proposal, distance / 10, distance / 2)
                                 : distance / 10;
}

std::optional<Arrival> search_with_losses(Landscape& landscape, Line& line, double distance,
                                          Regime regime, std::int64_t max_trials) {
  const double scale = landscape.learning_rates().largest();
  const double rounding = line.origin().decrease_test().rounding();
  std::optional<double> best;
  int refinements = 0;
  for (std::int64_t trial = 0; trial < max_trials; ++trial) {
    const Verdict verdict = line.lowers_at(distance, kSufficientDecrease);
    const double loss = line.loss_at(distance);
    const double proposal =
        line.model().minimiser(line.model().fit(scale * distance, loss - line.origin().loss));
    if (verdict == Verdict::Pass && (!best || loss < line.loss_at(*best))) {
      best = distance;
      regime = trial == 0 ? regime : Regime::Cubic;
      // Going further than the first model says pays on this line, and costs later iterations more.
      const bool has_overshot = proposal < 0.8 * distance;
      if (!has_overshot || line.promise(distance) < 100 * rounding ||
          ++refinements > kMaxRefinements) {
        break;
      }
      distance = std::max(proposal, distance / 4);
    } else if (best || verdict == Verdict::TooShort) {
      break;
    } else {
      distance = shortened(distance, proposal);
    }
  }
  if (!best) {
    return std::nullopt;
  }
  Move move = line.accept_at(*best, regime);
  Point end = landscape.evaluate(move.x);
  return end.is_finite() ? std::optional(Arrival{std::move(end), std::move(move)}) : std::nullopt;
}

std::optional<Arrival> search_with_gradients(Landscape& landscape, Line& line, double distance,
                                             Regime regime, std::int64_t max_trials) {
  const double scale = landscape.learning_rates().largest();
  const double slope = line.model().slope;
  std::optional<Arrival> best;
  bool may_extend = true;
  for (std::int64_t trial = 0; trial < max_trials; ++trial) {
    Move move = line.accept_at(distance, trial == 0 ? regime : Regime::Cubic);
    Point end = landscape.evaluate_lazily(move.x, /*curvature_follows=*/false);
    const double end_slope = end.fetch({line.slope_of(end.gradient)}).front();
    const Verdict verdict = line.lowers_to(end.is_finite() ? end.loss : StepReport::kUnknown,
                                           distance, kSufficientDecrease);
    const double taken = scale * distance;
    const double mean_curvature = (slope - end_slope) / taken;
    if (verdict == Verdict::Pass && (!best || end.loss < best->point.loss)) {
      best = Arrival{std::move(end), std::move(move)};
      // The step looks wrong only if the least loss seems more than ten times as far.
      if (!may_extend || trial >= kMaxRefinements || 10 * distance * mean_curvature >= slope) {
        break;
      }
      distance *= 8;
    } else if (best || verdict == Verdict::TooShort) {
      break;
    } else {
      // The one cubic model that has the trial's loss and slope.
      const double mean_slope = (line.origin().loss - end.loss) / taken;
      const CubicModel model{slope, 6 * (slope - mean_slope) / taken - 2 * mean_curvature};
      distance = shortened(distance, model.minimiser((mean_curvature - model.curvature) / taken));
      may_extend = false;
    }
  }
  return best;
}

}  // namespace

std::optional<Arrival> cubic_search(Landscape& landscape, Line& line, double first_distance,
                                    Regime first_regime, std::int64_t max_trials) {
  const auto search = line.has_cheap_trials() ? search_with_losses : search_with_gradients;
  return search(landscape, line, first_distance, first_regime, max_trials);
}

}  // namespace cacute::detail
