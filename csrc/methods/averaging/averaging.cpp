#include "methods/averaging/averaging.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "methods/step_size/evidence.h"
#include "methods/step_size/guess.h"
#include "methods/step_size/loudness.h"
#include "methods/step_size/tally.h"

namespace cacute::detail {
namespace {

constexpr double kWidestGap = kernels::GapOverLead::kWidest;
/// With a larger share, the average starts anew. From twice the gap over the lead on, weights that
/// a user clips after each step would make it swing wider and wider.
constexpr double kLargestShare = 1.5 * kWidestGap;

/// The doubt is the share of recent gradients, by their size, that speak against the average.
constexpr double kStepsOfDoubt = 20;
/// Noise alone makes it swing, in proportion to its usual level. It must pass so many times that
/// level and this margin, or else the last of these.
constexpr double kDoubtOverUsual = 3;
constexpr double kMarginOfDoubt = 0.04;
constexpr double kClearDoubt = 0.6;
/// A stale average fades in each step by so much of the excess.
constexpr double kFadeOverExcess = 0.6;

/// The gap narrows while the doubt is below this. A large batch has little doubt even of a tiny
/// gain, so the limit falls with this power of the gap. Only a loss with no noise keeps below it.
constexpr double kDoubtForCalm = 0.15;
constexpr double kPowerOfGap = 0.7;
/// How fast the calm grows, for each eighth of the run, and the share of that at which it may fade.
constexpr double kCalmRate = 0.45;
constexpr double kFadeOfCalm = 0.3;
/// The gap is all that damps the lead. So it stays above this, and above so many shares.
constexpr double kNarrowestGap = 0.005;
constexpr double kSharesInGap = 3;

/// A vector that is so much quieter than the median layer follows rounding errors, as a bias before
/// BatchNorm does. Its average would gain nothing, and would not suit the running statistics.
constexpr double kLoudnessOfNoise = 1e-3;

double doubt_of(const AverageRecord& record) {
  return (1 - agreement_of(record.eval_gain, record.eval_harm)) / 2;
}

/// What is left of the average after this step's evidence: 1 unless it is stale.
double freshness_of(Layer& layer, double eval_gain) {
  AverageRecord& record = layer.average;
  if (std::isfinite(eval_gain)) {
    add_to_tally(record.eval_gain, record.eval_harm, eval_gain, 1 / kStepsOfDoubt);
  }
  const double doubt = doubt_of(record);
  const double usual = record.average_weight > 0 ? record.usual_doubt : doubt;
  const double limit = std::min(kDoubtOverUsual * usual + kMarginOfDoubt, kClearDoubt);
  if (doubt > limit) {
    return 1 - kFadeOverExcess * (doubt - limit);
  }
  // It rises slowly, or it would follow an average that falls behind by degrees.
  const double weight =
      doubt > usual ? 1 / layer.record.step : weight_in_run(layer.record.step - 1);
  record.usual_doubt = usual + (doubt - usual) * weight;
  return 1;
}

/// Brings the values nearer to the average, if nearly all batches find that the better point.
void move_calm(Layer& layer, double share) {
  AverageRecord& record = layer.average;
  const double limit = kDoubtForCalm * std::exp(-kPowerOfGap * record.calm);
  const double vote = std::max(1 - doubt_of(record) / limit, -kFadeOfCalm);
  const double narrowest = std::clamp(kSharesInGap * share, kNarrowestGap, kWidestGap);
  record.calm = std::clamp(record.calm + kCalmRate * weight_in_run(layer.record.step - 1) * vote,
                           0.0, std::log(kWidestGap / narrowest));
}

}  // namespace

double gap_over_lead(const AverageRecord& record) {
  return std::max(kWidestGap * std::exp(-record.calm), kNarrowestGap);
}

std::vector<AveragePlan> plan_averages(Layers& layers, const Figures& figures,
                                       const AdamGroups& groups) {
  const std::vector<double> gains = overall(&LayerFigures::eval_gain, figures);
  std::vector<AveragePlan> plans(layers.size());
  for (std::size_t i = 0; i < layers.size(); ++i) {
    Layer& layer = layers[i];
    AverageRecord& record = layer.average;
    const double freshness = freshness_of(layer, gains[i]);
    // Later steps are better, and under a schedule the shorter ones add less.
    const double weight = layer.record.step * layer.rate * layer.rate;
    record.average_weight = freshness * record.average_weight + weight;
    // A schedule takes the noise out of the values by itself, and at its end they are the better.
    const double fall =
        layer.rate / std::max(layer.rate, std::exchange(record.last_rate, layer.rate));
    const bool is_noise = !is_matrix(layer.shape) && figures[i].loudness < kLoudnessOfNoise;
    if (weight < kLargestShare * record.average_weight) {
      plans[i] = {is_noise ? 0 : freshness * fall, weight / record.average_weight, {}};
    }
    // A row that waits for its next gradient would keep a gap of an earlier width.
    const bool may_calm = !groups[layer.group].sparse_updates && !is_young(layer.record);
    record.calm = may_calm ? record.calm : 0;
    plans[i].gap.before = gap_over_lead(record);
    if (may_calm) {
      move_calm(layer, plans[i].share);
    }
    plans[i].gap.after = gap_over_lead(record);
  }
  return plans;
}

}  // namespace cacute::detail
