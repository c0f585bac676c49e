#pragma once

// The scalar rules of one fit, free of LibTorch. r are the residuals, J their Jacobian, D the
// columns' scales, and λ the damping.

#include <algorithm>
#include <cstdint>
#include <limits>
#include <optional>
#include <vector>

namespace cacute::detail {

/// When a fit ends. A tolerance of 0 leaves it to the precision.
struct Criteria {
  /// On the decrease that is left, over the loss.
  double ftol = 0;
  /// On ‖Dv‖ over ‖Dx‖, for the step v.
  double xtol = 0;
  /// On the gradient's norm.
  double gtol = 0;
  std::int64_t max_iterations = std::numeric_limits<std::int64_t>::max();
  std::int64_t max_evaluations = std::numeric_limits<std::int64_t>::max();
  /// False lets steps go on shrinking where the loss's rounding hides their gain.
  bool must_lower_loss = false;
  /// Whether to end a fit as soon as it drifts along a valley.
  bool ends_drift = false;
  /// Up to this damping, a negligible step is not compared with an undamped one.
  double trusted_damping = 0;
  /// It settles after so many iterations in any case, so that an optimality check can help it on.
  std::int64_t longest_run = std::numeric_limits<std::int64_t>::max();
};

enum class Reason : std::uint8_t {
  /// The solver has nothing more to try. Whether that is an optimum is for the optimality check to
  /// say.
  Settled,
  /// Its terms grow and cancel each other, while the loss hardly falls.
  Drifting,
  /// The optimality check has found a lower point.
  Improvable,
  SmallGradient,
  SmallDecrease,
  SmallStep,
  /// The model promises more, but the loss rises smoothly in every direction.
  NoDescent,
  Stuck,
  /// The loss is level along a parameter that counts elsewhere, or along several together.
  Died,
  Merged,
  RanAway,
  NoIterationsLeft,
  NoEvaluationsLeft,
  LossNotFinite,
  DerivativeNotFinite,
  Stopped,
};

/// Why a fit ended, with the figure that decided and its threshold.
struct Ending {
  Reason reason;
  double value = 0;
  double threshold = 0;
  /// Those to blame, as places in the flattened x.
  std::vector<std::int64_t> parameters = {};
};

/// Whether ‖x‖ has grown past any size that a quantity may have, in any units.
inline bool has_run_away(double size, double first_size, double epsilon) {
  return size > std::max(1e20 * (1 + first_size), epsilon < 1e-10 ? 1e70 : 0);
}

/// What a Jacobian shows at the present point.
struct Survey {
  double parameters;
  /// ‖x‖, and the same with each entry times its column's length.
  double size;
  double scaled_size;
  /// ‖Dx‖.
  double damped_size;
  /// ‖g‖ and ‖g/D‖, without the entries that are held.
  double gradient_norm;
  double scaled_gradient_norm;
  /// The rounding of the residuals, and the relative error of the Jacobian.
  double epsilon;
  double precision;
};

/// A step, and what the linear model makes of it.
struct Forecast {
  double decrease;
  /// ‖v‖ and ‖Dv‖.
  double length;
  double scaled_length;
};

class FitState {
 public:
  /// `damping` is from an earlier run, or 0.
  FitState(const Criteria& criteria, double loss, double damping);

  double loss() const { return loss_; }
  double first_loss() const { return first_loss_; }
  /// Not below `least_damping`, once there is a survey.
  double damping() const { return damping_; }
  /// As the last accepted step left it.
  double damping_after_move() const { return damping_after_move_; }
  /// Less would let the Jacobian's rounding move x along directions that the data cannot tell.
  double least_damping() const { return least_damping_; }
  /// The error that a difference of two losses may have.
  double noise() const { return noise_; }
  const Survey& survey() const { return survey_; }
  std::int64_t iterations() const { return iterations_; }
  std::int64_t evaluations() const { return evaluations_; }
  const std::optional<Ending>& ending() const { return ending_; }
  void end(const Ending& ending) { ending_ = ending_.value_or(ending); }
  /// Replaces the solver's ending.
  void conclude(Ending ending) { ending_ = std::move(ending); }
  /// For a fit that starts anew. Its budget is what the earlier attempts have left.
  void count_from(const FitState& earlier);
  /// Takes the loss and the ending of an earlier attempt that did better.
  void fall_back_on(const FitState& earlier);
  /// Whether the last step gained so much that a rough Jacobian will do for the next.
  bool is_far_out() const { return is_far_out_; }

  void note_survey(const Survey& survey);
  /// Set after a first step that went far and did not do as forecast.
  bool must_stay_near() const { return phase_ == Phase::StayingNear; }
  /// Then raises the damping, and returns true, until the step is short beside x.
  bool shortens(double scaled_length);
  /// Whether the step is too small to be worth judging by its gain.
  bool is_negligible(const Forecast& forecast) const;
  /// Whether the trial falls far enough short of its forecast for a correction to pay.
  bool wants_correction(const Forecast& forecast, double trial_loss) const;
  bool has_evaluation_left() const { return evaluations_ < criteria_->max_evaluations; }
  void count_evaluation() { ++evaluations_; }

  /// Each adapts the damping, and returns whether the fit moves to the trial.
  bool judge(const Forecast& forecast, double trial_loss);
  /// `undamped_decrease` is what the least damping would promise.
  bool judge_negligible(const Forecast& forecast, double trial_loss, double undamped_decrease);
  /// Whether the next negligible step needs that figure.
  bool doubts_damping() const {
    return !is_damping_needed_ && damping_ > std::max(least_damping_, criteria_->trusted_damping);
  }

 private:
  enum class Phase : std::uint8_t { FirstTrial, StayingNear, UnderWay };

  bool goes_far(double scaled_length) const;
  /// Whether bounds have cut the step far below what the gradient alone would gain.
  bool is_blocked(const Forecast& forecast) const;
  bool drifts();
  void fail();
  double gain_ratio(const Forecast& forecast, double trial_loss) const;
  double least_decrease() const;
  double least_length() const;
  void move_to(double loss);
  void check_budget();

  const Criteria* criteria_;
  double loss_;
  double damping_;
  Phase phase_;
  double damping_after_move_ = 0;
  double least_damping_ = 0;
  double noise_ = 0;
  Survey survey_{};
  /// The loss and ‖x‖ at the start.
  double first_loss_;
  std::optional<double> first_size_;
  /// The loss when it had last halved, and the least scaled size of x since then.
  double halved_loss_ = std::numeric_limits<double>::infinity();
  double least_scaled_size_ = 0;
  /// What the next failure multiplies the damping by.
  double growth_;
  /// The least share of the damping that the next success leaves.
  double fall_;
  /// Whether the last trial showed that less damping would not help.
  bool is_damping_needed_ = false;
  bool is_far_out_ = false;
  double last_negligible_decrease_ = std::numeric_limits<double>::infinity();
  int rounds_in_place_ = 0;
  std::int64_t iterations_ = 0;
  std::int64_t earlier_iterations_ = 0;
  std::int64_t evaluations_ = 1;
  std::optional<Ending> ending_;
};

}  // namespace cacute::detail
