#include "problems/logistic_kernels.h"

#include <array>
#include <cmath>

#include "core/simd.h"

#if CACUTE_HAS_CLONES
// glibc has a vector exp, and declares it only under -ffast-math, which would break NaN checks.
extern "C" double exp(double) noexcept __attribute__((simd("notinbranch")));
#endif

namespace cacute::problems {
namespace {

/// exp(−|margin|). The floor keeps the vector exp off its slow path, and results off subnormals.
[[gnu::always_inline]] inline double decay(double margin) {
  constexpr double kFloor = -600;
  const double exponent = -std::abs(margin);
  return exp(exponent < kFloor ? kFloor : exponent);
}

/// (1 + a)(1 + b) − 1, which stays accurate for tiny a and b.
[[gnu::always_inline]] inline double compound(double a, double b) {
  return (a + b) + a * b;
}

}  // namespace

CACUTE_VECTORIZED double logistic_loss_sum(const double* signs, const double* scores,
                                           const double* change, double t, std::int64_t count) {
  // A term is max(−margin, 0) + log(1 + e) with e ≤ 1. The logarithms of a block are taken as one,
  // of a product that is at most 2⁵¹².
  std::array<double, kLogisticBlock> decays{};
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (std::int64_t i = 0; i < count; ++i) {
    const double margin = signs[i] * (scores[i] - t * change[i]);
    sum += margin > 0 ? 0 : -margin;
    decays[i] = decay(margin);
  }
  for (std::int64_t half = kLogisticBlock / 2; half > 0; half /= 2) {
#pragma omp simd
    for (std::int64_t i = 0; i < half; ++i) {
      decays[i] = compound(decays[i], decays[i + half]);
    }
  }
  return sum + std::log1p(decays[0]);
}

CACUTE_VECTORIZED void logistic_derivatives(const double* signs, const double* scores, double scale,
                                            std::int64_t count, double* first, double* second) {
#pragma omp simd
  for (std::int64_t i = 0; i < count; ++i) {
    const double margin = signs[i] * scores[i];
    const double e = decay(margin);
    const double larger = 1 / (1 + e);
    const double smaller = e * larger;
    first[i] = -scale * signs[i] * (margin > 0 ? smaller : larger);
    second[i] = scale * smaller * larger;
  }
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
