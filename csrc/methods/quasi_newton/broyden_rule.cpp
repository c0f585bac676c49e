#include "methods/quasi_newton/broyden_rule.h"

#include <algorithm>
#include <cmath>

namespace cacute::detail {

BroydenWeights broyden_weights(double b, double h, std::int64_t size) {
  // By Cauchy and Schwarz bh ≥ 1, but for rounding.
  b = std::max(b, 1 / h);
  const double a = b * h - 1;
  const double p = std::min(1.0, 1 / b);
  // Here s is parallel to Hy, so v = 0 and the whole family has one update.
  if (a < 1e-12 || size == 1) {
    return {1, p};
  }
  // h(1 − √(a/(1 + a))), in the form that does not cancel.
  const double r = std::min(1.0, 1 / (b * (1 + std::sqrt(a / (1 + a)))));
  const double theta = std::max((r - 1) / a, std::min(1 / r, (1 - b) / b));
  const double sigma = std::max(1 + a * theta, r);
  const double q = std::pow(sigma, 1 / (1 - static_cast<double>(size)));
  return {(1 - theta) / sigma, theta <= 0 ? std::min(p * q, sigma) : p * std::min(q, 1 / theta)};
}

}  // namespace cacute::detail
