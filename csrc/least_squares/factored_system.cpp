// A is J with its columns in their units, and T is A or Aᵀ, whichever is tall. Both factorisations
// give a triangle L with LLᵀ = TᵀT + λI. Cholesky's is several times faster, and serves while the
// damping, or the matrix itself, keeps the rounding of TᵀT from mattering.

#include <algorithm>
#include <optional>

#include "least_squares/batched_qr.h"
#include "least_squares/damped_system.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// Multiplies each fit's matrix with its row.
at::Tensor times_rows(const at::Tensor& matrices, const at::Tensor& rows) {
  return matrices.size(0) == 1 ? at::mv(matrices[0], rows[0]).unsqueeze(0)
                               : at::bmm(matrices, rows.unsqueeze(2)).squeeze(2);
}

/// TᵀT on and below the diagonal. LibTorch has no symmetric product, so this goes by blocks.
at::Tensor lower_gram(const at::Tensor& tall) {
  constexpr std::int64_t kBlock = 128;
  if (tall.size(0) > 1 || !tall.is_cpu()) {
    return at::bmm(tall.mT(), tall);
  }
  const at::Tensor matrix = tall[0];
  const std::int64_t size = matrix.size(1);
  const std::int64_t width = std::max(kBlock, size / 8);
  // By columns, as LAPACK wants it.
  const at::Tensor upper = at::zeros({size, size}, tall.options());
  for (std::int64_t first = 0; first < size; first += width) {
    at::Tensor block = upper.slice(0, first, first + width).slice(1, first);
    at::mm_out(block, matrix.slice(1, first, first + width).t(), matrix.slice(1, first));
  }
  return upper.t().unsqueeze(0);
}

class FactoredSystem : public DampedSystem {
 public:
  FactoredSystem(const at::Tensor& columns, RareChecks& checks)
      : checks_(checks), columns_(columns), is_wide_(columns.size(1) > columns.size(2)) {}

  at::Tensor times(const at::Tensor& v, const Fits& fits) const override {
    return times_rows(rows_of(columns_, fits).mT(), v);
  }

  at::Tensor transposed_times(const at::Tensor& u, const Fits& fits) const override {
    return times_rows(rows_of(columns_, fits), u);
  }

  at::Tensor gram(const Fits& fits) const override {
    const at::Tensor columns = rows_of(columns_, fits);
    return at::bmm(columns, columns.mT());
  }

  // All fits are factored, which on a device costs no more launches than some.
  void factor(const at::Tensor& units, const PerFit& dampings, const Fits& /*fits*/) override {
    if (!units.is_same(units_)) {
      units_ = units;
      const at::Tensor scaled = columns_ * units.unsqueeze(2);
      tall_ = is_wide_ ? scaled : scaled.mT();
      gram_ = lower_gram(tall_);
    }
    const at::Tensor damping = as_column(dampings, units);
    const at::Tensor is_hard = factor_by_cholesky(damping);
    hard_fits_ = checks_.any(is_hard) ? places_of_marks(is_hard) : Fits();
    qr_.reset();
    if (!hard_fits_.empty()) {
      const at::Tensor roots = rows_of(damping, hard_fits_).sqrt().expand({-1, tall_.size(2)});
      qr_.emplace(at::cat({rows_of(tall_, hard_fits_), at::diag_embed(roots)}, 1));
    }
  }

  at::Tensor solve(const at::Tensor& b, const Fits& fits) const override {
    // Where the hard ones stand among these fits, and among all hard ones.
    Fits rows;
    Fits places;
    for (std::size_t row = 0; row < fits.size() && qr_; ++row) {
      const auto found = std::lower_bound(hard_fits_.begin(), hard_fits_.end(), fits[row]);
      if (found != hard_fits_.end() && *found == fits[row]) {
        rows.push_back(static_cast<std::int64_t>(row));
        places.push_back(found - hard_fits_.begin());
      }
    }
    const at::Tensor units = rows_of(units_, fits);
    at::Tensor scaled = rows.empty() ? at::Tensor() : solve_by_qr(rows_of(b, rows), places);
    if (rows.size() < fits.size()) {
      scaled = with_rows(solve_by_cholesky(b, units, fits), rows, scaled);
    }
    return (scaled * units).neg_();
  }

 private:
  at::Tensor solve_by_cholesky(const at::Tensor& b, const at::Tensor& units,
                               const Fits& fits) const {
    const at::Tensor triangle = rows_of(triangle_, fits);
    const auto inverse_times = [&](const at::Tensor& rows) {
      const at::Tensor half =
          at::linalg_solve_triangular(triangle, rows.unsqueeze(2), /*upper=*/false);
      return at::linalg_solve_triangular(triangle.mT(), half, /*upper=*/true).squeeze(2);
    };
    return is_wide_ ? transposed_times(inverse_times(b), fits) * units
                    : inverse_times(transposed_times(b, fits) * units);
  }

  at::Tensor solve_by_qr(const at::Tensor& b, const Fits& places) const {
    const at::Tensor triangle = rows_of(qr_->triangle(), places);
    const std::int64_t n = units_.size(1);
    if (is_wide_) {
      const at::Tensor half =
          at::linalg_solve_triangular(triangle.mT(), b.unsqueeze(2), /*upper=*/false);
      return qr_->times(half, places, /*transposed=*/false).slice(1, 0, n).squeeze(2);
    }
    const at::Tensor half = qr_->times(b.unsqueeze(2), places, /*transposed=*/true).slice(1, 0, n);
    return at::linalg_solve_triangular(triangle, half, /*upper=*/true).squeeze(2);
  }

  /// Returns which fits it cannot serve.
  at::Tensor factor_by_cholesky(const at::Tensor& damping) {
    // A step needs only a digit or two, since the next one starts from the true residuals.
    constexpr double kDampingMargin = 0.1;
    // The least pivot may overstate the least eigenvalue by far.
    constexpr double kPivotMargin = 1e6;
    const at::Tensor damped = gram_.clone();
    damped.diagonal(0, 1, 2).add_(damping);
    at::Tensor failure;
    std::tie(triangle_, failure) = at::linalg_cholesky_ex(damped);
    const at::Tensor rounding = gram_.diagonal(0, 1, 2).sum(1) * epsilon(gram_.scalar_type());
    const at::Tensor least_pivot = triangle_.diagonal(0, 1, 2).amin(1).square();
    const at::Tensor is_blurred =
        damping.squeeze(1).lt(kDampingMargin * rounding) & least_pivot.lt(kPivotMargin * rounding);
    return (is_blurred | failure.ne(0)) & rounding.isfinite();
  }

  RareChecks& checks_;
  at::Tensor columns_;
  bool is_wide_;
  at::Tensor units_;
  at::Tensor tall_;
  at::Tensor gram_;
  at::Tensor triangle_;
  /// The fits that Cholesky's triangle does not serve, and the QR of T over √λ·I for each.
  Fits hard_fits_;
  std::optional<BatchedQr> qr_;
};

}  // namespace

std::unique_ptr<DampedSystem> factored_system(const at::Tensor& columns, RareChecks& checks) {
  return std::make_unique<FactoredSystem>(columns, checks);
}

}  // namespace cacute::detail
