#include <algorithm>
#include <cmath>
#include <utility>

#include "libtorch/operators.h"
#include "newton/newton_system.h"
#include "newton/secular.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

using Product = std::function<at::Tensor(const at::Tensor&)>;

/// Builds an orthonormal basis of span(g, Bg, …) in which B is tridiagonal, and keeps only its
/// last two vectors.
class Lanczos {
 public:
  Lanczos(const Product& product, const at::Tensor& gradient)
      : product_(product), vector_(normalized(gradient, l2_norm(gradient))) {}

  const at::Tensor& vector() const { return vector_; }

  /// Extends the tridiagonal matrix by a row, and moves to the next vector.
  void advance() {
    at::Tensor next = product_(vector_);
    if (previous_.defined()) {
      next = shifted(next, previous_, -off_diagonal.back());
    }
    diagonal.push_back(read(detail::dot(next, vector_)));
    next = shifted(next, vector_, -diagonal.back());
    const at::Tensor length = l2_norm(next);
    off_diagonal.push_back(read(length));
    previous_ = std::exchange(vector_, normalized(next, length));
  }

  std::vector<double> diagonal;
  /// Its last entry couples the basis to the next vector.
  std::vector<double> off_diagonal;

 private:
  const Product& product_;
  at::Tensor vector_;
  at::Tensor previous_;
};

/// The cubic step within the basis built so far.
SecularSolution solve_in_basis(const Lanczos& lanczos, double gradient_norm, double coefficient) {
  const at::Tensor matrix = at::diag(at::tensor(lanczos.diagonal, at::kDouble));
  matrix.diagonal(-1).copy_(at::tensor(lanczos.off_diagonal, at::kDouble).slice(0, 0, -1));
  const auto [values, vectors] = at::linalg_eigh(matrix, "L");
  SecularSolution solution =
      solve_secular(to_doubles(values), to_doubles(vectors[0] * gradient_norm), coefficient);
  solution.direction = to_doubles(at::mv(vectors, at::tensor(solution.direction, at::kDouble)));
  return solution;
}

class MatrixFreeSystem : public NewtonSystem {
 public:
  MatrixFreeSystem(Product product, at::Tensor gradient, at::Tensor diagonal, KrylovLimits limits)
      : product_(std::move(product)),
        gradient_(std::move(gradient)),
        diagonal_(std::move(diagonal)),
        limits_(limits),
        gradient_norm_(read(l2_norm(gradient_))) {}

  /// Runs Lanczos twice, first for the step's coordinates and then for the vectors that they
  /// weigh. That doubles the products, and keeps the memory at a few vectors.
  NewtonDirection cubic(double cubic_coefficient) override {
    Lanczos first(product_, gradient_);
    SecularSolution solution;
    std::int64_t next_check = 1;
    for (std::int64_t size = 1; size <= limits_.iterations; ++size) {
      first.advance();
      const double coupling = first.off_diagonal.back();
      if (!std::isfinite(coupling)) {
        return {};
      }
      const bool is_exhausted =
          coupling <= 10 * epsilon(gradient_.scalar_type()) * std::abs(first.diagonal.back());
      if (size < next_check && size < limits_.iterations && !is_exhausted) {
        continue;
      }
      next_check = size + 1 + size / 4;
      solution = solve_in_basis(first, gradient_norm_, cubic_coefficient);
      if (is_exhausted || is_accurate(coupling * std::abs(solution.direction.back()),
                                      solution.shift, solution.shift / cubic_coefficient)) {
        break;
      }
    }
    Lanczos second(product_, gradient_);
    at::Tensor direction = second.vector() * solution.direction.front();
    for (std::size_t i = 1; i < solution.direction.size(); ++i) {
      second.advance();
      direction.add_(second.vector(), solution.direction[i]);
    }
    return {direction, solution.shift};
  }

  at::Tensor times(const at::Tensor& vector) override { return product_(vector); }

 private:
  /// For a convex loss, the step's error is at most the residual over the shift.
  bool is_accurate(double residual, double shift, double length) const {
    return residual <= std::max(limits_.tolerance * shift * length,
                                10 * epsilon(gradient_.scalar_type()) * gradient_norm_);
  }

  /// Preconditioned conjugate gradients, on the unit gradient so that float32 keeps its range.
  Outcome solve(double shift, at::Tensor& direction) override {
    const at::Tensor preconditioner = diagonal_.defined() ? diagonal_ + shift : at::Tensor();
    const auto precondition = [&](const at::Tensor& vector) {
      return preconditioner.defined() ? vector / preconditioner : vector.clone();
    };
    at::Tensor residual = normalized(gradient_, l2_norm(gradient_));
    at::Tensor search = precondition(residual);
    double alignment = read(detail::dot(residual, search));
    direction = at::zeros_like(gradient_);
    for (std::int64_t iteration = 0; iteration < limits_.iterations; ++iteration) {
      const at::Tensor image = shifted(product_(search), search, shift);
      const double curvature = read(detail::dot(search, image));
      if (!std::isfinite(curvature)) {
        return Outcome::NonFinite;
      }
      if (curvature <= 0) {
        return Outcome::Indefinite;
      }
      direction.add_(search, alignment / curvature);
      residual.add_(image, -alignment / curvature);
      const at::Tensor next = precondition(residual);
      const auto values =
          read_all({l2_norm(residual), l2_norm(direction), detail::dot(residual, next)});
      if (is_accurate(values[0] * gradient_norm_, shift, values[1] * gradient_norm_)) {
        break;
      }
      search = next.add_(search, values[2] / std::exchange(alignment, values[2]));
    }
    direction.mul_(gradient_norm_);
    return Outcome::Solved;
  }

  Product product_;
  at::Tensor gradient_;
  at::Tensor diagonal_;
  KrylovLimits limits_;
  double gradient_norm_;
};

}  // namespace

std::unique_ptr<NewtonSystem> matrix_free_system(Product product, const at::Tensor& gradient,
                                                 const at::Tensor& diagonal, KrylovLimits limits) {
  return std::make_unique<MatrixFreeSystem>(std::move(product), gradient, diagonal, limits);
}

}  // namespace cacute::detail
