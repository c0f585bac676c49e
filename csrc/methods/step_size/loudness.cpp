#include "methods/step_size/loudness.h"

#include <algorithm>
#include <cmath>

#include "base/median.h"

namespace cacute::detail {
namespace {

/// A gradient counts as at most so many times its usual size.
constexpr double kMostOverUsual = 10;
/// That size is a mean over about so many steps.
constexpr double kStepsOfUsual = 50;
/// So many first steps are too short to change the gradient. If it falls then, those before it were
/// wild.
constexpr double kFirstShortSteps = 10;
/// Beyond this factor from 1, a gradient's squares or its ε would leave the range of float32.
constexpr double kRangeOfMoments = 1e12;
/// Beyond this loudness, a layer's say falls as its square.
constexpr double kLoud = 30;

/// Returns the factors of this gradient and of the earlier ones.
GradientPlan limit_to_usual(GradientRecord& record, double square, double steps_before,
                            double entries) {
  GradientPlan plan;
  if (square == 0) {
    return plan;
  }
  const double ratio =
      record.usual_square > 0 ? std::sqrt(square) / std::sqrt(record.usual_square) : 1;
  const bool is_early = steps_before < kFirstShortSteps;
  // The first few gradients of a few entries differ widely by chance.
  const double most = is_early ? std::pow(kMostOverUsual, 1 + 2 / entries) : kMostOverUsual;
  if (ratio > most) {
    plan.weight = most / ratio;
  } else if (is_early && ratio * most < 1) {
    plan.carry = ratio;
  }
  const double earlier =
      record.usual_square > 0 ? record.usual_square * plan.carry * plan.carry : square;
  record.usual_square = earlier + (square * plan.weight * plan.weight - earlier) /
                                      std::min(steps_before + 1, kStepsOfUsual);
  return plan;
}

/// It is 1 wherever that will do, so that the moments are AdamW's. A power of two rounds nothing.
double moment_factor_for(double size, const Layer& layer) {
  if (size < kRangeOfMoments && size * kRangeOfMoments > 1) {
    return 1;
  }
  const double present = moment_factor_of(layer.gradients);
  const double held = size * present;
  const int most = layer.is_float64 ? 1000 : 120;
  return held < kRangeOfMoments && held * kRangeOfMoments > 1
             ? present
             : std::ldexp(1.0, std::clamp(-std::ilogb(size), -most, most));
}

void compare_loudness(const Layers& layers, Figures& figures) {
  const auto loudness_of = [](const Layer& layer) {
    return std::sqrt(layer.gradients.usual_square) * layer.record.last_move;
  };
  std::vector<double> known;
  for (const Layer& layer : layers) {
    if (loudness_of(layer) > 0) {
      known.push_back(loudness_of(layer));
    }
  }
  // Of two layers, the quieter one is the measure.
  const double usual = known.empty() ? 0 : lower_median_of(known);
  for (std::size_t i = 0; i < layers.size(); ++i) {
    if (const double own = loudness_of(layers[i]); own > 0) {
      figures[i].loudness = own / usual;
    }
  }
}

}  // namespace

std::vector<GradientPlan> limit_gradients(Layers& layers, Figures& figures,
                                          const AdamGroups& groups) {
  std::vector<GradientPlan> plans;
  plans.reserve(layers.size());
  for (std::size_t i = 0; i < layers.size(); ++i) {
    GradientRecord& record = layers[i].gradients;
    const AdamSettings& group = groups[layers[i].group];
    const auto entries = static_cast<double>(std::max<std::int64_t>(layers[i].entries, 1));
    const double square = figures[i].gradient_square / entries;
    GradientPlan& plan =
        plans.emplace_back(limit_to_usual(record, square, layers[i].record.step, entries));
    figures[i].gain *= plan.weight;
    figures[i].eval_gain *= plan.weight;
    record.mean_square = group.beta2 * record.mean_square * plan.carry * plan.carry +
                         (1 - group.beta2) * square * plan.weight * plan.weight;

    const double size = std::sqrt(record.mean_square);
    const double earlier = moment_factor_of(record);
    record.moment_factor = square > 0 && size > 0 ? moment_factor_for(size, layers[i]) : earlier;
    plan.weight *= record.moment_factor;
    plan.carry *= record.moment_factor / earlier;
    // Below this, squares underflow, and the root no longer bounds the mean.
    const double least = layers[i].is_float64 ? 1e-150 : 1e-19;
    plan.eps = std::max(group.eps * size * record.moment_factor, least);
  }
  compare_loudness(layers, figures);
  return plans;
}

std::vector<double> overall(double LayerFigures::*figure, const Figures& figures) {
  std::vector<double> sums(figures.size());
  double shared = 0;
  for (std::size_t i = 0; i < figures.size(); ++i) {
    const double share = std::min(kLoud / figures[i].loudness, 1.0);
    const double say = share * share;
    shared += say * figures[i].*figure;
    sums[i] = (1 - say) * figures[i].*figure;
  }
  for (double& sum : sums) {
    sum += shared;
  }
  return sums;
}

}  // namespace cacute::detail
