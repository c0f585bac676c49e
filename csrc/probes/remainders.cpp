#include "probes/remainders.h"

#include <cmath>

namespace cacute::detail {

bool Remainders::is_close(const std::vector<double>& change, const std::vector<double>& forecast,
                          double epsilon) {
  double remainder = 0;
  double whole = 0;
  for (std::size_t i = 0; i < change.size(); ++i) {
    remainder += (change[i] - forecast[i]) * (change[i] - forecast[i]);
    whole += forecast[i] * forecast[i];
  }
  return remainder <= std::sqrt(epsilon) * whole;
}

void Remainders::note(const std::vector<double>& change, const std::vector<double>& forecast,
                      double epsilon) {
  constexpr double kMostDeviation = 0.1;
  last_.resize(change.size());
  double deviation = 0;
  double whole = 0;
  double square = 0;
  // A function that rounds more coarsely than it seems to does not move at all.
  bool has_moved = false;
  for (std::size_t i = 0; i < change.size(); ++i) {
    const double remainder = change[i] - forecast[i];
    deviation += (kStride * remainder - last_[i]) * (kStride * remainder - last_[i]);
    whole += last_[i] * last_[i];
    square += remainder * remainder;
    last_[i] = remainder;
    has_moved = has_moved || change[i] != 0;
  }
  const bool is_in_line = has_moved && deviation < kMostDeviation * kMostDeviation * whole;
  linear_steps_ = is_in_line ? linear_steps_ + 1 : 0;
  step_ /= kStride;
  const double error = std::sqrt(square) / step_;
  linear_error_ = linear_steps_ == 2 && linear_error_ == 0 ? error : linear_error_;
  least_error_ = std::fmin(least_error_, error);
  was_close_ = was_close_ || (has_moved && is_close(change, forecast, epsilon));
}

// Steps so short that some terms round them away also leave a remainder in proportion, but a longer
// step has then done far better.
bool Remainders::shows_wrong_derivative() const {
  constexpr double kFarBetter = 30;
  return !was_close_ && linear_error_ > 0 && linear_error_ < kFarBetter * least_error_;
}

}  // namespace cacute::detail
