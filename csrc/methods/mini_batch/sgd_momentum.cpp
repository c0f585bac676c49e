#include "methods/mini_batch/sgd_momentum.h"

#include <algorithm>

#include "libtorch/operators.h"
#include "methods/mini_batch/sgd_constants.h"

namespace cacute::detail {
namespace {

constexpr const char* kMomentumSeries = "momentum";
/// The count of steps; the same with each counting for its `lr_factor`; the logarithm of the boost;
/// and the rate of the last young steps.
enum MomentumNumber : std::uint8_t {
  kSteps,
  kWeightedSteps,
  kLogBoost,
  kYoungRate,
  kMomentumNumbers
};

/// The rate is at most the first over the curvature, and this share of the cubic step's.
constexpr double kRateUnderMomentum = 1.5;
constexpr double kShareOfCubic = 0.3;
constexpr double kWarmUpOfMomentum = 10;
/// The curvature of one batch can far overstate the run's, as under BatchNorm. So the logarithm of
/// the first bound rises by this in each young step that agrees with the velocity, and else falls.
constexpr double kBoostRate = 0.2;
/// After so many steps the rate no longer rises. A long step flattens the network, which would
/// allow a longer one still.
constexpr double kYoungSteps = 100;
/// The gradient itself adds this much of the rate to a step. Much more, and a step at the
/// curvature's bound would overshoot further each time.
constexpr double kMostDirectGain = 0.6;
/// After the first of these counts of steps it falls, by half within the second. It is all that
/// damps the velocity, so some is left.
constexpr double kStepsOfMostGain = 600;
constexpr double kStepsToHalve = 1000;
constexpr double kLeastDirectGain = 0.045;

}  // namespace

GrowingMomentum::GrowingMomentum(MiniBatchStep& step, const at::Tensor& curvature,
                                 const at::Tensor& cubic)
    : step_(step),
      before_(kept_series(step, kMomentumSeries, kMomentumNumbers, curvature)),
      steps_(before_[kSteps] + 1),
      is_young_(before_[kWeightedSteps].lt(kYoungSteps)) {
  const at::Tensor quadratic = before_[kLogBoost].exp() * kRateUnderMomentum / curvature;
  const at::Tensor limit = cubic * kShareOfCubic;
  is_quadratic_ = quadratic.lt(limit);
  rate_ = at::minimum(quadratic, limit);
  rate_ = at::where(is_young_, rate_, at::minimum(rate_, before_[kYoungRate]));
}

SgdScalars GrowingMomentum::scalars_for(double momentum, double lr_factor) const {
  const double rest = 1 - momentum;
  const at::Tensor rate = rate_ * (steps_ / kWarmUpOfMomentum).clamp_max_(1);
  // The velocity then weighs each step by its number, as an average of the weights does.
  const at::Tensor forgotten = (2 / (steps_ + 1)).clamp_max_(rest);
  const at::Tensor lateness = (steps_ - kStepsOfMostGain).clamp_min_(0) / kStepsToHalve;
  const at::Tensor direct = (kMostDirectGain / (1 + lateness)).clamp_min_(kLeastDirectGain) * rest;
  return {1 - forgotten, rate, (1 - direct) * forgotten * (lr_factor / rest),
          direct * rate * (lr_factor / rest)};
}

void GrowingMomentum::conclude(const at::Tensor& moves, const at::Tensor& alignment,
                               double lr_factor) {
  const at::Tensor boost = (before_[kLogBoost] + alignment.sign() * kBoostRate).clamp_min_(0);
  // Over about the last quarter of the steps.
  const at::Tensor young_rate = at::lerp(before_[kYoungRate], rate_, 4 / (steps_ + 3));
  const at::Tensor after = at::stack({steps_, before_[kWeightedSteps] + std::min(lr_factor, 1.0),
                                      at::where(is_young_, boost, before_[kLogBoost]),
                                      at::where(is_young_, young_rate, before_[kYoungRate])});
  step_.state().series[kMomentumSeries] = at::where(moves, after, before_);
}

}  // namespace cacute::detail
