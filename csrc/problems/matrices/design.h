#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <memory>
#include <vector>

#include "data/sparse_rows.h"

namespace cacute::problems {

/// The matrix A of a linear model, with a row for each sample. It multiplies vectors and matrices.
class Design : public std::enable_shared_from_this<Design> {
 public:
  virtual ~Design() = default;

  virtual std::int64_t rows() const = 0;
  virtual std::int64_t columns() const = 0;

  /// A·weights. `out` is reused if it is defined.
  virtual void multiply(const at::Tensor& weights, at::Tensor& out) const = 0;
  /// Aᵀ·residuals. On the host it is written to `out`, if that is defined.
  virtual at::Tensor multiply_transposed(const at::Tensor& residuals, at::Tensor out) const = 0;
  at::Tensor multiply_transposed(const at::Tensor& residuals) const {
    return multiply_transposed(residuals, {});
  }
  /// The same with every entry of A squared.
  virtual at::Tensor multiply_squares_transposed(const at::Tensor& residuals) const = 0;
  /// Aᵀ·diag(weights)·A.
  virtual at::Tensor gram(const at::Tensor& weights) const = 0;
  virtual double largest_row_norm() const = 0;
  virtual std::shared_ptr<Design> select(const std::vector<std::int64_t>& row_numbers) const = 0;

  /// A·weights, differentiable any number of times.
  virtual at::Tensor scores(const at::Tensor& weights) const;

  /// ‖A‖₂², by power iteration.
  double squared_spectral_norm(const at::TensorOptions& options) const;
};

std::shared_ptr<Design> dense_design(at::Tensor matrix);

/// `rows` less `centre` in every row, without making them dense. `centre` may be undefined.
std::shared_ptr<Design> sparse_design(data::SparseRows rows, at::Tensor centre = {});

}  // namespace cacute::problems
