#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <optional>
#include <vector>

#include "data/sparse_rows.h"
#include "problems/matrices/bag_sums.h"

namespace cacute::problems {

/// Sparse rows that multiply dense tensors, on whichever device those are.
class SparseMatrix {
 public:
  explicit SparseMatrix(data::SparseRows rows);

  const data::SparseRows& data() const { return rows_; }

  /// `dense` is a vector or a matrix. `out` is reused if it is defined.
  void multiply(const at::Tensor& dense, at::Tensor& out) const;
  /// The product of the entries' squares with `dense`.
  at::Tensor multiply_squares(const at::Tensor& dense) const;
  /// Aᵀ·diag(weights)·A.
  at::Tensor gram(const at::Tensor& weights) const;

 private:
  /// A copy in which rows of the same length follow each other. It has no values if all are ones.
  struct SortedRows {
    data::SparseRows rows;
    std::vector<std::int32_t> targets;
  };

  /// Null until enough products with vectors have shown that the copy will pay.
  const SortedRows* sorted_rows() const;
  void multiply(const std::vector<double>& values, const at::Tensor& dense, at::Tensor& out) const;
  void multiply_on_device(const std::vector<double>& values, const at::Tensor& dense,
                          at::Tensor& out) const;

  data::SparseRows rows_;
  /// Products then need not read the values, which are two thirds of the memory.
  bool is_all_ones_;

  // Made on first use, so a matrix serves one thread at a time.
  mutable std::vector<double> squares_;
  mutable std::optional<SortedRows> sorted_;
  mutable std::int64_t vector_products_ = 0;
  mutable std::optional<BagSums> device_sums_;
  mutable at::Tensor device_values_;
};

}  // namespace cacute::problems
