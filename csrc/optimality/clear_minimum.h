#pragma once

// Nearly every fit ends where `check_optimality` would find nothing to ask the loss: the Hessian is
// well conditioned, every parameter counts, and a Newton step gains nothing. This sees that from a
// Cholesky factorisation on plain memory, which also gives the covariance.

#include <cstdint>
#include <optional>
#include <vector>

#include "least_squares/fit_state.h"

namespace cacute::detail {

/// The loss has clearly risen once it has by so many times its tolerance.
inline constexpr double kClearRise = 100;

/// On the way to infinity, a Newton step is at least this share of the parameter, as 1 is of the x
/// at which exp(−x) underflows.
inline constexpr double kLeastRunawayStep = 1e-3;

/// Inverts the Hessians of n parameters, one after another.
class HessianInverse {
 public:
  /// `epsilon` is the rounding with which they were formed.
  HessianInverse(std::int64_t n, double epsilon);

  /// Without the rows and columns that are marked, for which it leaves zeros. False if that would
  /// lose half the digits, or if the entries of J, with this relative error, cannot tell it.
  bool invert(const double* hessian, const std::vector<bool>& is_left_out, double precision);
  const std::vector<double>& entries() const { return inverse_; }

 private:
  std::int64_t n_;
  double epsilon_;
  std::vector<double> units_;
  std::vector<double> factor_;
  std::vector<double> inverse_;
};

/// One fit's quadratic model.
struct PlainModel {
  const double* x;
  const double* gradient;
  const double* hessian;
  double loss;
  double epsilon;
};

/// The ending of a fit that is clearly at a minimum, given the inverse without its held parameters.
std::optional<Ending> clear_minimum(const PlainModel& model, const std::vector<bool>& is_held,
                                    const HessianInverse& inverse, double ftol);

}  // namespace cacute::detail
