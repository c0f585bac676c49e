#pragma once

#include <memory>
#include <vector>

#include "least_squares/column_scales.h"
#include "least_squares/damped_system.h"
#include "least_squares/fit_state.h"
#include "least_squares/sum_of_squares.h"

namespace cacute::detail {

/// Levenberg–Marquardt with geodesic acceleration, on a batch of independent fits. In a round, each
/// fit that has not ended tries one step. The host waits for a device once for the Jacobian, and
/// once for each call of the function.
class LevenbergMarquardt {
 public:
  /// What an earlier run has learned, and how to move.
  struct Start {
    ColumnScales scales;
    double damping = 0;
    /// Scales each entry's step, and 0 freezes it. Undefined for 1.
    at::Tensor rates;
    /// Each entry's size, for `floors`. Undefined for none.
    at::Tensor sizes;
  };

  /// What fits that are under way take along to another batch, beside their x.
  struct Progress {
    std::vector<FitState> states;
    ColumnScales scales;
    Fits moved;
  };

  /// Evaluates x, which must lie within the bounds. The first two must outlive this.
  LevenbergMarquardt(SumOfSquares& problem, const Criteria& criteria, at::Tensor x, Start start);

  const at::Tensor& x() const { return x_; }
  const at::Tensor& values() const { return values_; }
  /// Jᵀr, as of the last `linearize`.
  const at::Tensor& gradient() const { return gradient_; }
  const ColumnScales& scales() const { return scales_; }
  std::vector<FitState>& states() { return states_; }
  Fits running() const;

  /// The last Jacobian's model of some fits, with their rows alone. It lasts until the next round.
  struct Linearization {
    at::Tensor x;
    at::Tensor gradients;
    /// JᵀJ. Undefined without a matrix, or with a rough one.
    at::Tensor grams;
    PerFit precisions;
  };
  Linearization last_linearization(const Fits& fits) const;

  /// Takes the Jacobian, unless it has that of x already. A round does this itself.
  void linearize();
  void round();
  /// Drops the other fits.
  void keep(const Fits& fits);
  Progress progress() const { return {states_, scales_, moved_}; }
  /// Before the first round. The first fits go on from there, and the others start.
  void resume(Progress progress);

 private:
  /// A step of each running fit. Its vectors and lists have their rows alone.
  struct Trial {
    Fits fits;
    at::Tensor x;
    at::Tensor step;
    std::vector<Forecast> forecasts;
    at::Tensor values;
    PerFit losses;
  };

  at::Tensor floors(const at::Tensor& x, const at::Tensor& sizes) const;
  at::Tensor solve(const at::Tensor& units, const at::Tensor& b, const Fits& fits);
  at::Tensor damped_step(const Fits& fits);
  at::Tensor within_bounds(at::Tensor step, const Fits& fits);
  at::Tensor landing(const at::Tensor& step, const Fits& fits) const;

  /// Proposes a step for each, and evaluates it.
  Trial try_steps(const Fits& fits);
  void accelerate(Trial& trial);
  /// One correction of these rows' steps. Returns the rows that it has improved.
  Fits correct(Trial& trial, const Fits& rows, PerFit& longest);
  PerFit undamped_decreases(const Trial& trial);
  void conclude(const Trial& trial);

  SumOfSquares& problem_;
  at::Tensor rates_;
  at::Tensor sizes_;
  at::Tensor x_;
  at::Tensor values_;
  std::vector<FitState> states_;
  ColumnScales scales_;
  /// The fits that have moved since the last Jacobian.
  Fits moved_;

  /// Those of a step's solves.
  RareChecks checks_;
  std::unique_ptr<DampedSystem> system_;
  /// The point that it belongs to. It is out of date unless that is `x_`.
  at::Tensor linearized_x_;
  Tangent tangent_;
  bool has_matrix_ = false;
  bool is_rough_ = false;
  PerFit precisions_;
  at::Tensor gradient_;
  /// 1/D, and 0 for the entries that are frozen, or held by a bound.
  at::Tensor units_;
};

}  // namespace cacute::detail
