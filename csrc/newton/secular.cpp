#include "newton/secular.h"

#include <algorithm>
#include <cmath>

namespace cacute::detail {

SecularSolution solve_secular(const std::vector<double>& eigenvalues,
                              const std::vector<double>& gradient, double cubic_coefficient) {
  // The unknown is λ's excess over its least value, which stays exact however small it is.
  const double least_shift = std::max(0.0, -eigenvalues.front());
  SecularSolution solution{std::vector<double>(gradient.size()), 0};
  const auto length_at = [&](double excess) {
    double squares = 0;
    for (std::size_t i = 0; i < gradient.size(); ++i) {
      solution.direction[i] = gradient[i] / ((eigenvalues[i] + least_shift) + excess);
      squares += solution.direction[i] * solution.direction[i];
    }
    solution.shift = least_shift + excess;
    return std::sqrt(squares);
  };
  const auto is_too_long = [&](double excess) {
    return cubic_coefficient * length_at(excess) > least_shift + excess;
  };

  double gradient_norm = 0;
  for (const double entry : gradient) {
    gradient_norm = std::hypot(gradient_norm, entry);
  }
  // ‖d‖ ≤ ‖g‖ / excess, so the root is at most √(M‖g‖).
  double high = std::max(std::sqrt(cubic_coefficient) * std::sqrt(gradient_norm), 1e-150);
  double low = std::max(high * 1e-140, 1e-300);
  if (!is_too_long(low)) {
    // The hard case: the lowest eigenvector makes up the length.
    const double wanted = solution.shift / cubic_coefficient;
    const double length = length_at(low);
    double& first = solution.direction.front();
    const double missing = (wanted - length) * (wanted + length) + first * first;
    first = std::copysign(std::sqrt(std::max(missing, 0.0)), first);
    return solution;
  }
  // Bisection of the logarithm reaches the last bit in about 62 halvings, at O(n) each.
  constexpr int kHalvings = 64;
  for (int halving = 0; halving < kHalvings; ++halving) {
    const double middle = std::sqrt(low) * std::sqrt(high);
    (is_too_long(middle) ? low : high) = middle;
  }
  length_at(high);
  return solution;
}

}  // namespace cacute::detail
