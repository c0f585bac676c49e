#include "search/cubic_search.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>

#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

constexpr double kSufficientDecrease = 1e-4;
constexpr int kMaxRefinements = 4;
constexpr int kMaxExtensions = 6;

double shortened(double distance, double proposal) {
  return std::isfinite(proposal) ? std::clamp(proposal, distance / 10, distance / 2)
                                 : distance / 10;
}

std::optional<Arrival> search_with_losses(Landscape& landscape, Line& line,
                                          const SearchPlan& plan) {
  double distance = plan.first_distance;
  Regime regime = plan.first_regime;
  const double scale = landscape.learning_rates().largest();
  const double rounding = line.origin().decrease_test().rounding();
  std::optional<double> best;
  int refinements = 0;
  for (std::int64_t trial = 0; trial < plan.max_trials; ++trial) {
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
  if (!end.is_finite()) {
    return std::nullopt;
  }
  at::Tensor step = shifted(end.x, line.origin().x, -1);
  return Arrival{std::move(end), std::move(move), std::move(step)};
}

Arrival try_with_gradient(Landscape& landscape, Line& line, double distance, Regime regime) {
  Arrival trial{{}, line.accept_at(distance, regime), {}};
  trial.step = shifted(trial.move.x, line.origin().x, -1);
  trial.point = landscape.evaluate_lazily(trial.move.x);
  const std::vector<double> dots =
      landscape.fetch(trial.point, {detail::dot(line.origin().gradient, trial.step),
                                    detail::dot(trial.point.gradient, trial.step)});
  trial.promise = -dots[0];
  trial.remaining = -dots[1];
  return trial;
}

/// The share of a step at which the least loss lies, by the one cubic model that has its slopes and
/// this change of the loss.
double best_share(const Arrival& trial, double change) {
  // In units of the promise, so that nothing underflows.
  const double fall = 1 - trial.remaining / trial.promise;
  const CubicModel model{1, 6 * (1 + change / trial.promise) - 2 * fall};
  return trial.promise > 0 ? model.minimiser(fall - model.curvature) : 0.5;
}

std::optional<Arrival> search_with_gradients(Landscape& landscape, Line& line,
                                             const SearchPlan& plan) {
  const Point& origin = line.origin();
  DecreaseTest test = origin.decrease_test();
  double distance = plan.first_distance;
  int extensions_left = kMaxExtensions;
  std::optional<Arrival> best;
  for (std::int64_t count = 0; count < plan.max_trials; ++count) {
    Arrival trial = try_with_gradient(landscape, line, distance,
                                      count == 0 ? plan.first_regime : Regime::Cubic);
    const double loss = trial.point.is_finite() ? trial.point.loss : StepReport::kUnknown;
    const double promise = std::abs(trial.promise);
    const Verdict verdict = test.judge(loss, kSufficientDecrease * promise, promise);
    const bool is_hidden = plan.trusts_slopes && std::abs(loss - origin.loss) <= test.rounding() &&
                           trial.promise >= 0 && promise <= 4 * test.rounding();
    // The step looks too short only if the least loss seems more than ten times as far.
    const bool is_short = trial.remaining >= 0.9 * promise;
    const bool passes =
        is_hidden && !is_short ? trial.remaining > -0.8 * promise : verdict == Verdict::Pass;
    if (passes && (!best || is_hidden || loss < best->point.loss)) {
      best = std::move(trial);
    } else if (best && !is_hidden) {
      break;
    } else if (!is_hidden || !is_short) {
      if (best || (!is_hidden && verdict == Verdict::TooShort)) {
        break;
      }
      const double change = is_hidden ? -(promise + trial.remaining) / 2 : loss - origin.loss;
      distance = shortened(distance, distance * best_share(trial, change));
      extensions_left = 0;
      continue;
    }
    if (!is_short || extensions_left-- == 0) {
      break;
    }
    distance *= 8;
  }
  return best;
}

}  // namespace

std::optional<Arrival> cubic_search(Landscape& landscape, Line& line, const SearchPlan& plan) {
  if (line.has_cheap_trials()) {
    const bool is_hidden =
        line.promise(plan.first_distance) <= 4 * line.origin().decrease_test().rounding();
    if (!is_hidden || !plan.trusts_slopes) {
      return search_with_losses(landscape, line, plan);
    }
    line.forgo_cheap_trials();
  }
  return search_with_gradients(landscape, line, plan);
}

}  // namespace cacute::detail
