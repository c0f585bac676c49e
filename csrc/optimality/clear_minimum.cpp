#include "optimality/clear_minimum.h"

#include <algorithm>
#include <cmath>

#include "optimality/loss_surface.h"

namespace cacute::detail {

HessianInverse::HessianInverse(std::int64_t n, double epsilon)
    : n_(n), epsilon_(epsilon), units_(n), factor_(n * n), inverse_(n * n) {}

bool HessianInverse::invert(const double* hessian, const std::vector<bool>& is_left_out,
                            double precision) {
  for (std::int64_t j = 0; j < n_; ++j) {
    const double diagonal = hessian[j * n_ + j];
    if (!is_left_out[j] && !std::isnormal(diagonal)) {
      return false;
    }
    units_[j] = is_left_out[j] ? 0 : 1 / std::sqrt(diagonal);
  }
  // Row j of L, which has its diagonal inverted, and then row j of L⁻¹ in `inverse_`.
  for (std::int64_t j = 0; j < n_; ++j) {
    double* row = &factor_[j * n_];
    double pivot = 1;
    for (std::int64_t i = 0; i < j; ++i) {
      double rest = hessian[j * n_ + i] * units_[i] * units_[j];
      for (std::int64_t k = 0; k < i; ++k) {
        rest -= row[k] * factor_[i * n_ + k];
      }
      row[i] = rest * factor_[i * n_ + i];
      pivot -= row[i] * row[i];
    }
    if (!(pivot > 0)) {
      return false;
    }
    row[j] = 1 / std::sqrt(pivot);
    for (std::int64_t i = 0; i <= j; ++i) {
      double rest = i == j ? 1 : 0;
      for (std::int64_t k = i; k < j; ++k) {
        rest -= row[k] * inverse_[k * n_ + i];
      }
      inverse_[j * n_ + i] = rest * row[j];
    }
  }
  factor_.swap(inverse_);
  const double most_inflation = std::min(1 / std::sqrt(epsilon_), 1e-3 / (precision * precision));
  for (std::int64_t j = 0; j < n_; ++j) {
    for (std::int64_t i = 0; i <= j; ++i) {
      double sum = 0;
      for (std::int64_t k = j; k < n_; ++k) {
        sum += factor_[k * n_ + i] * factor_[k * n_ + j];
      }
      if (i == j && !(sum <= most_inflation)) {
        return false;
      }
      inverse_[j * n_ + i] = inverse_[i * n_ + j] = sum * units_[i] * units_[j];
    }
  }
  return true;
}

std::optional<Ending> clear_minimum(const PlainModel& model, const std::vector<bool>& is_held,
                                    const HessianInverse& inverse, double ftol) {
  const auto n = static_cast<std::int64_t>(is_held.size());
  const double* entry = inverse.entries().data();
  double gain = 0;
  double stiffness = 0;
  double weakest = std::numeric_limits<double>::infinity();
  bool is_leaving = false;
  for (std::int64_t j = 0; j < n; ++j) {
    double step = 0;
    for (std::int64_t i = 0; i < n; ++i) {
      step -= *entry++ * model.gradient[i];
    }
    gain -= step * model.gradient[j] / 2;
    const double term = model.hessian[j * n + j] * model.x[j] * model.x[j];
    stiffness += term;
    weakest = is_held[j] ? weakest : std::min(weakest, term / 2);
    is_leaving = is_leaving || step / model.x[j] > kLeastRunawayStep;
  }
  const double noise = rounding_of_loss(model.loss, stiffness, model.epsilon);
  const double tolerance = std::max(noise, ftol * model.loss);
  if (gain <= tolerance && weakest > kClearRise * noise && !is_leaving) {
    return Ending{Reason::SmallDecrease, std::max(gain, 0.0), tolerance};
  }
  return std::nullopt;
}

}  // namespace cacute::detail
