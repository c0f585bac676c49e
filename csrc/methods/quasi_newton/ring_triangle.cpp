#include "methods/quasi_newton/ring_triangle.h"

#include "base/simd.h"

namespace cacute::detail {

CACUTE_VECTORIZED void solve_upper(RingTriangle r, double* b, double* alpha) {
  for (std::int64_t age = 0; age < r.count; ++age) {
    const std::int64_t j = (r.newest - age + r.count) % r.count;
    const double* row = r.rows + j * r.stride;
    const double value = b[j] / row[j];
    alpha[j] = value;
#pragma omp simd
    for (std::int64_t i = 0; i < r.count; ++i) {
      b[i] -= value * row[i];
    }
  }
}

CACUTE_VECTORIZED void solve_lower(RingTriangle r, const double* alpha, const double* c,
                                   double* beta) {
  for (std::int64_t age = r.count - 1; age >= 0; --age) {
    const std::int64_t j = (r.newest - age + r.count) % r.count;
    const double* row = r.rows + j * r.stride;
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (std::int64_t i = 0; i < r.count; ++i) {
      sum += row[i] * beta[i];
    }
    beta[j] = alpha[j] - (c[j] + sum) / row[j];
  }
}

}  // namespace cacute::detail
