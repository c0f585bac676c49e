#include "inference/quantiles.h"

#include <cmath>
#include <limits>
#include <map>

#include "base/errors.h"

namespace cacute::detail {
namespace {

constexpr double kRightAngle = 1.5707963267948966;
/// From here on, three terms in 1/ν are right to about nine digits.
constexpr double kManyDegrees = 1000;

/// Where a rising function reaches the level, between 0 and `high`.
template <typename Function>
double inverse_at(const Function& rising, double level, double high) {
  double low = 0;
  for (int halving = 0; halving < 64; ++halving) {
    const double middle = (low + high) / 2;
    (rising(middle) < level ? low : high) = middle;
  }
  return high;
}

/// P(|T| ≤ √ν·tan θ), which is a finite series (Abramowitz and Stegun, 26.7.3 and 26.7.4).
double central_probability(double angle, int freedom) {
  const bool is_odd = freedom % 2 == 1;
  const double cosine = std::cos(angle);
  double term = is_odd ? cosine : 1;
  double sum = 0;
  for (int power = is_odd ? 1 : 0; power <= freedom - 2; power += 2) {
    sum += term;
    term *= cosine * cosine * (power + 1) / (power + 2);
  }
  return is_odd ? (angle + std::sin(angle) * sum) / kRightAngle : std::sin(angle) * sum;
}

}  // namespace

double two_sided_quantile(double level, double freedom) {
  if (!(level > 0 && level < 1)) {
    refuse("cacute: level must be a probability between 0 and 1, such as 0.95, got {}", level);
  }
  if (freedom < 1) {
    return std::numeric_limits<double>::infinity();
  }
  if (freedom < kManyDegrees) {
    const auto probability = [&](double angle) {
      return central_probability(angle, static_cast<int>(freedom));
    };
    return std::sqrt(freedom) * std::tan(inverse_at(probability, level, kRightAngle));
  }
  const double z = inverse_at([](double at) { return std::erf(at / std::sqrt(2.0)); }, level, 10);
  const double s = z * z;
  const double third = (((3 * s + 19) * s + 17) * s - 15) / 384;
  return z *
         (1 + ((s + 1) / 4 + (((5 * s + 16) * s + 3) / 96 + third / freedom) / freedom) / freedom);
}

std::vector<double> two_sided_quantiles(double level, std::vector<double> freedoms) {
  std::map<double, double> known;
  for (double& figure : freedoms) {
    const auto [entry, is_new] = known.try_emplace(figure);
    if (is_new) {
      entry->second = two_sided_quantile(level, figure);
    }
    figure = entry->second;
  }
  return freedoms;
}

}  // namespace cacute::detail
