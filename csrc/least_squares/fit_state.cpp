#include "least_squares/fit_state.h"

#include <algorithm>
#include <cmath>

namespace cacute::detail {
namespace {

/// Against columns of length 1. Less saves a Jacobian on easy fits, and loses hard ones.
constexpr double kFirstDamping = 1e-4;
/// A first step longer than this share of x must gain this share of its forecast. From a poor start
/// it would otherwise leap onto a plateau. Two of NIST's far starts depend on both.
constexpr double kFirstReach = 0.25;
constexpr double kFarGain = 0.99;
/// After a step that did as forecast, the damping falls to this share, and with ‖r‖.
constexpr double kFastestFall = 0.1;
/// Just after a failure it falls only to this share, and each success multiplies that by the next.
constexpr double kWaryFall = 1.0 / 3;
constexpr double kRecovery = 0.7;
/// After a failure it grows by this factor, which itself doubles (Nielsen's rule).
constexpr double kFirstGrowth = 2;
/// A trial is accepted above this ratio of its decrease to the forecast.
constexpr double kLeastGain = 1e-4;
/// Below this ratio, it is corrected for the curvature of the residuals.
constexpr double kGoodGain = 0.95;
/// Where the loss cannot judge them, steps go on while each promises this share of the last, and at
/// least the next share of the loss's rounding. That gives x two more digits.
constexpr double kContraction = 0.7;
constexpr double kLeastShareOfNoise = 1e-5;
/// A step that lowers the loss by this share comes from far out.
constexpr double kFarDecrease = 0.03;
/// A fit drifts once its terms have grown by this factor while its loss has not halved.
constexpr double kDriftGrowth = 10;
/// Growth ends a search long before. This bounds one whose damping goes up and down.
constexpr int kMostRoundsInPlace = 60;

}  // namespace

FitState::FitState(const Criteria& criteria, double loss, double damping)
    : criteria_(&criteria),
      loss_(loss),
      damping_(damping > 0 ? damping : kFirstDamping),
      phase_(damping > 0 ? Phase::UnderWay : Phase::FirstTrial),
      first_loss_(loss),
      growth_(kFirstGrowth),
      fall_(kFastestFall) {
  if (!std::isfinite(loss)) {
    end({Reason::LossNotFinite, loss});
  }
  check_budget();
}

void FitState::count_from(const FitState& earlier) {
  first_loss_ = earlier.first_loss_;
  first_size_ = earlier.first_size_;
  iterations_ = earlier_iterations_ = earlier.iterations_;
  evaluations_ = earlier.evaluations_ + (earlier.has_evaluation_left() ? 1 : 0);
  check_budget();
}

void FitState::fall_back_on(const FitState& earlier) {
  loss_ = earlier.loss_;
  ending_ = earlier.ending_;
}

void FitState::note_survey(const Survey& survey) {
  survey_ = survey;
  first_size_ = first_size_.value_or(survey.size);
  const double norm = std::sqrt(2 * loss_);
  // Rounding x alone changes the residuals by ε times its scaled size.
  noise_ = 2 * survey.epsilon * (norm * survey.scaled_size + loss_);
  // An error of δ in J moves x by δ‖r‖/λ, which this keeps to a hundredth of its size.
  least_damping_ = std::max(100 * survey.precision * norm / (survey.scaled_size + norm), 1e-40);
  damping_ = std::max(damping_, least_damping_);
  if (!std::isfinite(survey.scaled_size + survey.scaled_gradient_norm)) {
    end({Reason::DerivativeNotFinite});
  } else if (criteria_->gtol > 0 ? survey.gradient_norm <= criteria_->gtol
                                 : survey.scaled_gradient_norm == 0) {
    end({Reason::Settled});
  } else if (has_run_away(survey.size, *first_size_, survey.epsilon)) {
    end({Reason::RanAway});
  } else if (criteria_->ends_drift && drifts()) {
    end({Reason::Drifting});
  }
}

bool FitState::drifts() {
  // A start that is small beside the data is no measure.
  const double size = std::max(survey_.scaled_size, std::sqrt(2 * loss_));
  if (loss_ < halved_loss_ / 2) {
    halved_loss_ = loss_;
    least_scaled_size_ = size;
  }
  least_scaled_size_ = std::min(least_scaled_size_, size);
  return size > kDriftGrowth * least_scaled_size_;
}

bool FitState::goes_far(double scaled_length) const {
  // A start that is far smaller than the step has no size to go by.
  const double excess = scaled_length / (kFirstReach * survey_.damped_size);
  return phase_ != Phase::UnderWay && excess > 1 && excess < 1e4;
}

bool FitState::shortens(double scaled_length) {
  if (!goes_far(scaled_length)) {
    phase_ = Phase::UnderWay;
    return false;
  }
  damping_ *= 4;
  return true;
}

double FitState::least_decrease() const {
  return std::max(noise_, criteria_->ftol * loss_);
}

double FitState::least_length() const {
  // A fit whose answer is x = 0 would otherwise go on until it underflows.
  return survey_.epsilon * survey_.epsilon * *first_size_;
}

bool FitState::is_negligible(const Forecast& forecast) const {
  return std::abs(forecast.decrease) <= least_decrease() || forecast.length <= least_length() ||
         forecast.scaled_length <= criteria_->xtol * survey_.scaled_size;
}

double FitState::gain_ratio(const Forecast& forecast, double trial_loss) const {
  return std::isfinite(trial_loss) && forecast.decrease > 0
             ? (loss_ - trial_loss) / forecast.decrease
             : -1;
}

bool FitState::wants_correction(const Forecast& forecast, double trial_loss) const {
  return !goes_far(forecast.scaled_length) && std::isfinite(trial_loss) && forecast.decrease > 0 &&
         !is_negligible(forecast) && gain_ratio(forecast, trial_loss) < kGoodGain;
}

void FitState::move_to(double loss) {
  damping_ *= std::sqrt(std::min(loss / loss_, 1.0));
  damping_after_move_ = damping_;
  is_far_out_ = loss < (1 - kFarDecrease) * loss_;
  loss_ = loss;
  growth_ = kFirstGrowth;
  rounds_in_place_ = 0;
  ++iterations_;
}

void FitState::check_budget() {
  if (iterations_ >= criteria_->max_iterations) {
    end({Reason::NoIterationsLeft, static_cast<double>(iterations_)});
  } else if (evaluations_ >= criteria_->max_evaluations) {
    end({Reason::NoEvaluationsLeft, static_cast<double>(evaluations_)});
  } else if (++rounds_in_place_ > kMostRoundsInPlace ||
             iterations_ - earlier_iterations_ >= criteria_->longest_run) {
    end({Reason::Settled});
  }
}

void FitState::fail() {
  is_damping_needed_ = true;
  damping_ = std::min(damping_ * growth_, 1e100);
  growth_ *= 2;
  fall_ = kWaryFall;
}

bool FitState::judge(const Forecast& forecast, double trial_loss) {
  const double gain = gain_ratio(forecast, trial_loss);
  phase_ =
      goes_far(forecast.scaled_length) && gain < kFarGain ? Phase::StayingNear : Phase::UnderWay;
  const bool moves = phase_ == Phase::UnderWay && gain > kLeastGain;
  if (moves) {
    const double excess = 2 * std::min(gain, 1.0) - 1;
    is_damping_needed_ = excess < 0;
    damping_ *= std::max(fall_, 1 - excess * excess * excess);
    fall_ = std::max(kFastestFall, fall_ * kRecovery);
    move_to(trial_loss);
  } else if (phase_ == Phase::UnderWay) {
    fail();
  }
  check_budget();
  return moves;
}

bool FitState::is_blocked(const Forecast& forecast) const {
  // No column is longer than its scale, which bounds the curvature along the gradient.
  const double slope = survey_.scaled_gradient_norm;
  return slope * slope / (survey_.parameters + damping_) >
         10 * std::max(least_decrease(), forecast.decrease);
}

bool FitState::judge_negligible(const Forecast& forecast, double trial_loss,
                                double undamped_decrease) {
  const bool is_no_worse =
      forecast.length > 0 &&
      (criteria_->must_lower_loss ? trial_loss < loss_ : trial_loss <= loss_ + noise_);
  if (is_blocked(forecast)) {
    // Once the entries are on their bounds, they are held, and the others are free to move.
    if (is_no_worse) {
      move_to(trial_loss);
    } else {
      fail();
    }
    check_budget();
    return is_no_worse;
  }
  if (doubts_damping() && undamped_decrease > 2 * std::max(least_decrease(), forecast.decrease)) {
    damping_ = std::max(damping_ * kFastestFall * kFastestFall, least_damping_);
    check_budget();
    return false;
  }
  const bool moves = is_no_worse && forecast.decrease < kContraction * last_negligible_decrease_;
  const bool meets_tolerance =
      forecast.decrease <= std::max(criteria_->ftol * loss_, kLeastShareOfNoise * noise_) ||
      forecast.length <= least_length() ||
      forecast.scaled_length <= criteria_->xtol * survey_.scaled_size;
  if (!moves || meets_tolerance) {
    end({Reason::Settled});
  }
  if (moves) {
    last_negligible_decrease_ = forecast.decrease;
    damping_ *= is_damping_needed_ ? 1 : kFastestFall;
    move_to(trial_loss);
    check_budget();
  }
  return moves;
}

}  // namespace cacute::detail
