#include "problems/links/logistic_kernels.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "base/simd.h"

#if CACUTE_HAS_CLONES
// glibc has a vector exp, and declares it only under -ffast-math, which would break NaN checks.
extern "C" double exp(double) noexcept __attribute__((simd("notinbranch")));
#endif

namespace cacute::problems {
namespace {

/// Keeps the vector exp off its slow path, and results off subnormals.
constexpr double kLeastExponent = -600;

/// (1 + a)(1 + b) − 1, which stays accurate for tiny a and b.
[[gnu::always_inline]] inline double compound(double a, double b) {
  return (a + b) + a * b;
}

using Decays = std::array<double, kLogisticBlock>;

/// Σ log(1 + decay), taken as one logarithm, of a product that is at most 2⁵¹². It uses them up.
[[gnu::always_inline]] inline double sum_of_logarithms(Decays& decays, std::int64_t count) {
  std::fill(decays.begin() + count, decays.end(), 0.0);
  for (std::int64_t half = kLogisticBlock / 2; half > 0; half /= 2) {
#pragma omp simd
    for (std::int64_t i = 0; i < half; ++i) {
      decays[i] = compound(decays[i], decays[i + half]);
    }
  }
  return std::log1p(decays[0]);
}

}  // namespace

CACUTE_VECTORIZED double expand_logistic(const LogisticRows& rows, std::int64_t row,
                                         std::int64_t count, double t, double scale,
                                         SignWeights weights) {
  const double* signs = rows.signs + row;
  const double* origin = rows.origin + row;
  const double* change = rows.change + row;
  double* scores = rows.scores + row;
  double* first = rows.first + row;
  double* second = rows.second + row;

  // A term is max(−margin, 0) + log(1 + e), with the decay e = exp(−|margin|).
  alignas(64) Decays decays;
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (std::int64_t i = 0; i < count; ++i) {
    scores[i] = origin[i] - t * change[i];
    const double margin = signs[i] * scores[i];
    const double exponent = -std::abs(margin);
    sum += margin > 0 ? 0 : -margin;
    decays[i] = exponent < kLeastExponent ? kLeastExponent : exponent;
  }
  // A loop of its own, since a call spills every vector register.
#pragma omp simd
  for (std::int64_t i = 0; i < count; ++i) {
    decays[i] = exp(decays[i]);
  }
#pragma omp simd
  for (std::int64_t i = 0; i < count; ++i) {
    const double larger = 1 / (1 + decays[i]);
    const double smaller = decays[i] * larger;
    first[i] = -scale * signs[i] * (signs[i] * scores[i] > 0 ? smaller : larger);
    second[i] = scale * smaller * larger;
  }
  if (weights.are_ones()) {
    return sum + sum_of_logarithms(decays, count);
  }

  // Each sign needs a logarithm of its own.
  alignas(64) Decays of_positives;
  const double negative = weights.negative;
  const double positive = weights.positive;
  double weighted_sum = 0;
#pragma omp simd reduction(+ : weighted_sum)
  for (std::int64_t i = 0; i < count; ++i) {
    const double weight = signs[i] > 0 ? positive : negative;
    const double margin = signs[i] * scores[i];
    weighted_sum += margin > 0 ? 0 : -weight * margin;
    first[i] *= weight;
    second[i] *= weight;
    of_positives[i] = signs[i] > 0 ? decays[i] : 0;
    decays[i] -= of_positives[i];
  }
  return weighted_sum + negative * sum_of_logarithms(decays, count) +
         positive * sum_of_logarithms(of_positives, count);
}

CACUTE_VECTORIZED double weighted_square_sum(const double* weights, const double* change,
                                             std::int64_t count) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (std::int64_t i = 0; i < count; ++i) {
    sum += weights[i] * change[i] * change[i];
  }
  return sum;
}

}  // namespace cacute::problems
