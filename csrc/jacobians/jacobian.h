#pragma once

#include <ATen/core/Tensor.h>

#include <functional>

#include "vectors/per_fit.h"

namespace cacute::detail {

/// The Jacobian J of each fit: a matrix, or for one fit a pair of products.
struct Jacobian {
  using Product = std::function<at::Tensor(const at::Tensor&)>;

  static Jacobian of_matrix(const at::Tensor& columns, double precision);
  static Jacobian of_products(Product times, Product transposed_times, double precision);

  bool is_matrix() const { return columns.defined(); }
  /// For each fit, `precision` or what `errors` show beyond it.
  PerFit precisions() const;
  /// The length of each column, as [fits, n]. Unless they are known it is an estimate, for which
  /// the residuals lend their shape.
  at::Tensor column_norms(const at::Tensor& residuals) const;

  /// Jᵀ, as [fits, n, m], and contiguous.
  at::Tensor columns;
  at::Tensor known_norms;
  /// Jv and Jᵀu, where there is no matrix.
  Product times;
  Product transposed_times;
  /// The relative error of its entries.
  double precision = 0;
  /// From differences: for each fit, an estimate of that error in its worst column. Else empty.
  PerFit errors = {};
  /// Set for forward differences, which may steer a fit but not end it.
  bool is_rough = false;
};

/// For each column of a Jacobian with these `norms`, whether its product with a `probe_vector`
/// differs from autograd's by more than rounding.
at::Tensor are_wrong(const at::Tensor& product, const at::Tensor& expected, const at::Tensor& norms,
                     double precision);

}  // namespace cacute::detail
