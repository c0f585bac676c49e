#pragma once

#include <ATen/core/Tensor.h>

#include <vector>

namespace cacute::detail {

/// Householder's QR of matrices [fits, m, n] with m ≥ n. On CUDA, LibTorch's `geqrf` and `ormqr`
/// take one fit at a time. So where a device has more fits than columns, this goes by columns
/// instead.
class BatchedQr {
 public:
  explicit BatchedQr(const at::Tensor& matrices);

  /// R, as [fits, n, n].
  const at::Tensor& triangle() const { return triangle_; }
  /// Q or Qᵀ of these fits, times a column [fits, ·, 1] that zeros fill up to m.
  at::Tensor times(const at::Tensor& column, const std::vector<std::int64_t>& fits,
                   bool transposed) const;

 private:
  at::Tensor triangle_;
  /// As `geqrf` gives them. With no weights, they are unit vectors [fits, n, m] instead.
  at::Tensor reflections_;
  at::Tensor weights_;
};

}  // namespace cacute::detail
