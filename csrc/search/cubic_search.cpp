#include "search/cubic_search.h"

#include <algorithm>
#include <cmath>

#include "libtorch/operators.h"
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

std::optional<Arrival> search_with_losses(RegularizedObjective& objective, Line& line,
                                          const SearchPlan& plan) {
  double distance = plan.first_distance;
  Regime regime = plan.first_regime;
  const double scale = objective.learning_rates().largest();
  const double rounding = line.origin().decrease_test().rounding();
  std::optional<double> best;
  int refinements = 0;
  for (std::int64_t trial = 0; trial < plan.max_trials; ++trial) {
    const TrialResult tested = line.lowers_at(distance, kSufficientDecrease);
    const double loss = line.loss_at(distance);
    const double proposal =
        line.model().minimiser(line.model().fit(scale * distance, loss - line.origin().loss));
    if (tested == TrialResult::Pass && (!best || loss < line.loss_at(*best))) {
      best = distance;
      regime = trial == 0 ? regime : Regime::Cubic;
      // Going further than the first model says pays on this line, and costs later iterations more.
      const bool has_overshot = proposal < 0.8 * distance;
      if (!has_overshot || line.predicted_decrease(distance) < 100 * rounding ||
          ++refinements > kMaxRefinements) {
        break;
      }
      distance = std::max(proposal, distance / 4);
    } else if (best || tested == TrialResult::TooShort) {
      break;
    } else {
      distance = shortened(distance, proposal);
    }
  }
  if (!best) {
    return std::nullopt;
  }
  Move move = line.accept_at(*best, regime);
  Point end = objective.evaluate(move.x);
  if (!end.is_finite()) {
    return std::nullopt;
  }
  at::Tensor step = shifted(end.x, line.origin().x, -1);
  return Arrival{std::move(end), std::move(move), std::move(step)};
}

Arrival try_with_gradient(RegularizedObjective& objective, Line& line, double distance,
                          Regime regime) {
  Arrival trial{{}, line.accept_at(distance, regime), {}};
  trial.step = shifted(trial.move.x, line.origin().x, -1);
  trial.point = objective.evaluate_lazily(trial.move.x);
  const std::vector<double> dots =
      objective.fetch(trial.point, {detail::dot(line.origin().gradient, trial.step),
                                    detail::dot(trial.point.gradient, trial.step)});
  trial.predicted_decrease = -dots[0];
  trial.predicted_from_end = -dots[1];
  return trial;
}

/// The share of a step at which the least loss lies, by the one cubic model that has its slopes and
/// this change of the loss.
double best_share(const Arrival& trial, double change) {
  // In units of the predicted decrease, so that nothing underflows.
  const double fall = 1 - trial.predicted_from_end / trial.predicted_decrease;
  const CubicModel model{1, 6 * (1 + change / trial.predicted_decrease) - 2 * fall};
  return trial.predicted_decrease > 0 ? model.minimiser(fall - model.curvature) : 0.5;
}

/// Whether a decrease is too small for the loss to show it.
bool is_lost_in_rounding(double decrease, const DecreaseTest& test) {
  return decrease <= 4 * test.rounding();
}

/// Whether the least loss seems more than ten times as far.
bool looks_short(const Arrival& trial) {
  return trial.predicted_from_end >= 0.9 * std::abs(trial.predicted_decrease);
}

enum class Finding : std::uint8_t { Best, TooLong, Inconclusive, Hopeless };

Finding judge_by_loss(double loss, TrialResult tested, const std::optional<Arrival>& best) {
  if (tested == TrialResult::Pass && (!best || loss < best->point.loss)) {
    return Finding::Best;
  }
  return tested == TrialResult::TooShort ? Finding::Hopeless : Finding::TooLong;
}

Finding judge_by_slopes(const Arrival& trial, TrialResult tested) {
  if (looks_short(trial)) {
    return tested == TrialResult::Pass ? Finding::Best : Finding::Inconclusive;
  }
  return trial.predicted_from_end > -0.8 * trial.predicted_decrease ? Finding::Best
                                                                    : Finding::TooLong;
}

std::optional<Arrival> search_with_gradients(RegularizedObjective& objective, Line& line,
                                             const SearchPlan& plan) {
  const Point& origin = line.origin();
  DecreaseTest test = origin.decrease_test();
  double distance = plan.first_distance;
  int extensions_left = kMaxExtensions;
  std::optional<Arrival> best;
  for (std::int64_t count = 0; count < plan.max_trials; ++count) {
    Arrival trial = try_with_gradient(objective, line, distance,
                                      count == 0 ? plan.first_regime : Regime::Cubic);
    const double loss = trial.point.is_finite() ? trial.point.loss : StepReport::kUnknown;
    const double predicted = std::abs(trial.predicted_decrease);
    const TrialResult tested = test.judge(loss, kSufficientDecrease * predicted, predicted);
    const bool is_hidden = plan.trusts_slopes && std::abs(loss - origin.loss) <= test.rounding() &&
                           trial.predicted_decrease >= 0 && is_lost_in_rounding(predicted, test);
    const Finding finding =
        is_hidden ? judge_by_slopes(trial, tested) : judge_by_loss(loss, tested, best);
    if (finding == Finding::Hopeless || (finding == Finding::TooLong && best)) {
      break;
    }
    if (finding == Finding::TooLong) {
      const double change =
          is_hidden ? -(predicted + trial.predicted_from_end) / 2 : loss - origin.loss;
      distance = shortened(distance, distance * best_share(trial, change));
      extensions_left = 0;
      continue;
    }
    const bool goes_further = looks_short(trial) && extensions_left-- > 0;
    if (finding == Finding::Best) {
      best = std::move(trial);
    }
    if (!goes_further) {
      break;
    }
    distance *= 8;
  }
  return best;
}

}  // namespace

std::optional<Arrival> cubic_search(RegularizedObjective& objective, Line& line,
                                    const SearchPlan& plan) {
  if (line.has_cheap_trials()) {
    const bool is_hidden = is_lost_in_rounding(line.predicted_decrease(plan.first_distance),
                                               line.origin().decrease_test());
    if (!is_hidden || !plan.trusts_slopes) {
      return search_with_losses(objective, line, plan);
    }
    line.forgo_cheap_trials();
  }
  return search_with_gradients(objective, line, plan);
}

}  // namespace cacute::detail
