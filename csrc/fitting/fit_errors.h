#pragma once

#include <vector>

#include "fitting/fit_problems.h"
#include "least_squares/fit_state.h"
#include "optimality/clear_minimum.h"

namespace cacute::detail {

/// The covariance of each fit of `least_squares`: (JᵀJ)⁻¹, times the variance of its residuals.
/// Under the Poisson loss it is the inverse of the whole Hessian.
class FitErrors {
 public:
  /// `problems` must outlive this.
  explicit FitErrors(FitProblems& problems) : problems_(problems) {}

  /// After the function's first call. It refuses covariances that are asked for and do not fit in
  /// memory.
  void prepare();
  /// From an inverse without the fixed parameters. `freedom` is the residuals less the others.
  void note(std::int64_t place, const HessianInverse& inverse, double loss, double freedom);
  void forget(std::int64_t place);
  /// Takes a Jacobian for the fits that have none yet.
  void complete(const at::Tensor& x, const std::vector<FitState>& states);

  /// [fits, n, n] on the device of x, or undefined if they are not taken.
  at::Tensor covariance() const;

 private:
  double variance(double loss, double freedom) const;
  void estimate(const at::Tensor& x, const Fits& places, const std::vector<FitState>& states);

  FitProblems& problems_;
  /// On the host.
  at::Tensor covariance_;
  std::vector<bool> is_known_;
  bool is_prepared_ = false;
};

/// Marks the parameters of one fit whose bounds, which are on the host, are equal. Returns how many
/// others there are.
double mark_fixed(const Limits& limits, std::int64_t fit, std::vector<bool>& marks);

}  // namespace cacute::detail
