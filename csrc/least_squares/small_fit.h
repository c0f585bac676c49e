#pragma once

// The linear algebra of one small fit, on plain memory. Matrices are stored by columns. A is J with
// its columns in their units.

#include <cstdint>

namespace cacute::detail {

/// A view of one fit's Jacobian and of the memory for its factors.
class SmallFit {
 public:
  using Index = std::int64_t;

  /// The numbers of memory that a fit always needs, and those that only a QR factorisation touches.
  static Index compact_size(Index n) { return 2 * n * n + 2; }
  static Index reserve_size(Index n, Index m) { return n * m + n * n + 4 * n; }

  SmallFit(Index n, Index m, const double* jacobian, double* compact, double* reserve)
      : n_(n), m_(m), jacobian_(jacobian), compact_(compact), reserve_(reserve) {}

  /// Once for each Jacobian, before `factor`.
  void prepare() const;
  /// Makes the triangle R with RᵀR = AᵀA + λI. That is Cholesky's where its pivots show that
  /// squaring the condition number costs no digit that matters, and from QR elsewhere.
  void factor(const double* units, double damping) const;
  /// The damped step for the residuals b. `work` has room for m + 2n numbers.
  void solve(const double* units, const double* b, double* step, double* work) const;

  /// JᵀJ, whole.
  void copy_gram(double* target) const;
  void times(const double* v, double* product) const;
  void transposed_times(const double* u, double* product) const;

 private:
  bool factor_by_cholesky(const double* units, double damping) const;
  void decompose() const;
  void factor_by_reflections(const double* units, double damping) const;
  /// Leaves R⁻ᵀAᵀb at the start of `work`.
  void reflect(const double* b, double* work) const;

  double* gram() const { return compact_; }
  /// R, with its diagonal inverted.
  double* triangle() const { return compact_ + n_ * n_; }
  double& is_decomposed() const { return compact_[2 * n_ * n_]; }
  double& uses_reflections() const { return compact_[2 * n_ * n_ + 1]; }
  /// The R of J = QR on and above the diagonal, and the tails of Q's reflections below.
  double* qr() const { return reserve_; }
  /// The tails of the reflections that take R over √λ·I to a triangle.
  double* damped_tails() const { return reserve_ + n_ * m_; }
  /// Two numbers for each of Q's reflections, and then for each of those.
  double* heads() const { return reserve_ + n_ * m_ + n_ * n_; }

  Index n_;
  Index m_;
  const double* jacobian_;
  double* compact_;
  double* reserve_;
};

}  // namespace cacute::detail
