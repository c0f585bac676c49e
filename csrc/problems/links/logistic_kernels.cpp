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

}  // namespace

CACUTE_VECTORIZED double expand_logistic(const LogisticRows& rows, std::int64_t row,
                                         std::int64_t count, double t, double scale) {
  const double* signs = rows.signs + row;
  const double* origin = rows.origin + row;
  const double* change = rows.change + row;
  double* scores = rows.scores + row;
  double* first = rows.first + row;
  double* second = rows.second + row;

  // A term is max(−margin, 0) + log(1 + e), with the decay e = exp(−|margin|).
  alignas(64) std::array<double, kLogisticBlock> decays;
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
  // The logarithms are taken as one, of a product that is at most 2⁵¹².
  std::fill(decays.begin() + count, decays.end(), 0.0);
  for (std::int64_t half = kLogisticBlock / 2; half > 0; half /= 2) {
#pragma omp simd
    for (std::int64_t i = 0; i < half; ++i) {
      decays[i] = compound(decays[i], decays[i + half]);
    }
  }
  return sum + std::log1p(decays[0]);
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
