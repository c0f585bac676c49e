#include "methods/quasi_newton/patience.h"

#include <algorithm>

namespace cacute::detail {
namespace {

constexpr double kMaxIdleIterations = 40;

}  // namespace

Patience::Patience(State& state, const Point& start) : state_(state), least_loss_(start.loss) {
  // A gradient so far above the last is of another loss, or of other parameters.
  if (start.gradient_norm > 10 * state.number("last_gradient_norm", 0)) {
    renew(start);
  }
}

bool Patience::trusts_slopes() const {
  return state_.number("idle_iterations", 0) < kMaxIdleIterations;
}

bool Patience::is_renewed_by(const Point& point) {
  state_.set("last_gradient_norm", point.gradient_norm);
  const bool is_new_low =
      point.loss < least_loss_ || point.gradient_norm < state_.number("least_gradient_norm", 0);
  if (is_new_low) {
    renew(point);
  }
  return is_new_low;
}

void Patience::spend(double roundings) {
  // Steps of a few units in the last place have nowhere left to go.
  state_.set("idle_iterations", state_.number("idle_iterations", 0) + (roundings <= 16 ? 10 : 1));
}

void Patience::renew(const Point& point) {
  least_loss_ = std::min(least_loss_, point.loss);
  state_.set("least_gradient_norm", point.gradient_norm);
  state_.set("idle_iterations", 0.0);
}

}  // namespace cacute::detail
