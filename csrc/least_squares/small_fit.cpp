#include "least_squares/small_fit.h"

#include <algorithm>
#include <cmath>

#include "base/simd.h"

namespace cacute::detail {
namespace {

using Index = SmallFit::Index;

/// A pivot below this share of its diagonal entry leaves the step under half of float64's digits.
constexpr double kLeastPivotShare = 1e-7;

inline double long_dot(const double* a, const double* b, Index size) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index i = 0; i < size; ++i) {
    sum += a[i] * b[i];
  }
  return sum;
}

inline void long_add(double* target, double factor, const double* source, Index size) {
#pragma omp simd
  for (Index i = 0; i < size; ++i) {
    target[i] += factor * source[i];
  }
}

/// The products of one vector with `count` columns.
CACUTE_VECTORIZED void dots_with_columns(const double* vector, const double* columns, Index count,
                                         Index size, double* dots) {
  for (Index j = 0; j < count; ++j) {
    dots[j] = long_dot(vector, columns + j * size, size);
  }
}

CACUTE_VECTORIZED void sum_of_columns(const double* factors, const double* columns, Index count,
                                      Index size, double* sum) {
#pragma omp simd
  for (Index i = 0; i < size; ++i) {
    sum[i] = factors[0] * columns[i];
  }
  for (Index j = 1; j < count; ++j) {
    long_add(sum, factors[j], columns + j * size, size);
  }
}

/// Replaces the first `count` entries of b by those of R⁻ᵀb. R has its diagonal inverted.
inline void substitute_forward(const double* triangle, Index n, Index count, double* b) {
  for (Index j = 0; j < count; ++j) {
    double rest = b[j];
    for (Index i = 0; i < j; ++i) {
      rest -= triangle[j * n + i] * b[i];
    }
    b[j] = rest * triangle[j * n + j];
  }
}

/// Householder's I − weight·wwᵀ, where w is a lead followed by a tail.
struct Reflection {
  /// Becomes the one that takes (head, its tail) to (new head, 0).
  void aim(double& head) const {
    const double norm = std::copysign(std::sqrt(head * head + long_dot(tail, tail, size)), head);
    lead_and_weight[0] = head + norm;
    const double product = norm * lead_and_weight[0];
    lead_and_weight[1] = std::isnormal(product) ? 1 / product : 0;
    head = -norm;
  }

  void apply(double& head, double* rest) const {
    const double lead = lead_and_weight[0];
    const double share = -lead_and_weight[1] * (lead * head + long_dot(tail, rest, size));
    head += share * lead;
    long_add(rest, share, tail, size);
  }

  double* lead_and_weight;
  const double* tail;
  Index size;
};

}  // namespace

void SmallFit::prepare() const {
  for (Index j = 0; j < n_; ++j) {
    dots_with_columns(jacobian_ + j * m_, jacobian_, j + 1, m_, gram() + j * n_);
  }
  is_decomposed() = 0;
}

void SmallFit::factor(const double* units, double damping) const {
  uses_reflections() = factor_by_cholesky(units, damping) ? 0 : 1;
  if (uses_reflections() != 0) {
    factor_by_reflections(units, damping);
  }
}

bool SmallFit::factor_by_cholesky(const double* units, double damping) const {
  for (Index j = 0; j < n_; ++j) {
    double* column = triangle() + j * n_;
    for (Index i = 0; i <= j; ++i) {
      column[i] = gram()[j * n_ + i] * units[i] * units[j];
    }
    substitute_forward(triangle(), n_, j, column);
    const double diagonal = column[j] + damping;
    double pivot = diagonal;
    for (Index i = 0; i < j; ++i) {
      pivot -= column[i] * column[i];
    }
    if (!(pivot > kLeastPivotShare * diagonal)) {
      return false;
    }
    column[j] = 1 / std::sqrt(pivot);
  }
  return true;
}

void SmallFit::decompose() const {
  std::copy_n(jacobian_, n_ * m_, qr());
  for (Index j = 0; j < std::min(n_, m_); ++j) {
    const Reflection reflection{heads() + 2 * j, qr() + j * m_ + j + 1, m_ - j - 1};
    reflection.aim(qr()[j * m_ + j]);
    for (Index k = j + 1; k < n_; ++k) {
      reflection.apply(qr()[k * m_ + j], qr() + k * m_ + j + 1);
    }
  }
  is_decomposed() = 1;
}

void SmallFit::factor_by_reflections(const double* units, double damping) const {
  if (is_decomposed() == 0) {
    decompose();
  }
  std::fill_n(triangle(), n_ * n_, 0.0);
  std::fill_n(damped_tails(), n_ * n_, 0.0);
  for (Index j = 0; j < n_; ++j) {
    for (Index i = 0; i <= std::min(j, m_ - 1); ++i) {
      triangle()[j * n_ + i] = qr()[j * m_ + i] * units[j];
    }
    damped_tails()[j * n_ + j] = std::sqrt(damping);
  }
  for (Index j = 0; j < n_; ++j) {
    const Reflection reflection{heads() + 2 * (n_ + j), damped_tails() + j * n_, j + 1};
    double& diagonal = triangle()[j * n_ + j];
    reflection.aim(diagonal);
    diagonal = 1 / diagonal;
    for (Index k = j + 1; k < n_; ++k) {
      reflection.apply(triangle()[k * n_ + j], damped_tails() + k * n_);
    }
  }
}

void SmallFit::reflect(const double* b, double* work) const {
  std::fill_n(std::copy_n(b, m_, work), 2 * n_, 0.0);
  for (Index j = 0; j < std::min(n_, m_); ++j) {
    Reflection{heads() + 2 * j, qr() + j * m_ + j + 1, m_ - j - 1}.apply(work[j], work + j + 1);
  }
  for (Index j = 0; j < n_; ++j) {
    Reflection{heads() + 2 * (n_ + j), damped_tails() + j * n_, j + 1}.apply(work[j],
                                                                             work + m_ + n_);
  }
}

void SmallFit::solve(const double* units, const double* b, double* step, double* work) const {
  if (uses_reflections() != 0) {
    reflect(b, work);
  } else {
    transposed_times(b, work);
    for (Index j = 0; j < n_; ++j) {
      work[j] *= units[j];
    }
    substitute_forward(triangle(), n_, n_, work);
  }
  for (Index j = n_ - 1; j >= 0; --j) {
    double rest = work[j];
    for (Index k = j + 1; k < n_; ++k) {
      rest -= triangle()[k * n_ + j] * work[k];
    }
    work[j] = rest * triangle()[j * n_ + j];
    step[j] = -work[j] * units[j];
  }
}

void SmallFit::copy_gram(double* target) const {
  for (Index j = 0; j < n_; ++j) {
    for (Index i = 0; i <= j; ++i) {
      target[j * n_ + i] = target[i * n_ + j] = gram()[j * n_ + i];
    }
  }
}

void SmallFit::times(const double* v, double* product) const {
  sum_of_columns(v, jacobian_, n_, m_, product);
}

void SmallFit::transposed_times(const double* u, double* product) const {
  dots_with_columns(u, jacobian_, n_, m_, product);
}

}  // namespace cacute::detail
