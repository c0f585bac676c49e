#pragma once

// Products by blocks, for a batch of parameters of which a rank holds the same part. The launches
// do not grow with the batch.

#include <ATen/core/Tensor.h>

#include "methods/soap/blocks.h"

namespace cacute::detail {

/// A factor of each matrix of the batch, as [matrices, blocks, size, size] for each side.
struct Factors {
  /// From the vectors of the batch's parameters. For one parameter, these are views.
  static Factors of(const Tensors& vectors, const BlockedShape& shape);
  static Factors identity(const BlockedShape& shape, const at::TensorOptions& options);

  /// A row for each parameter.
  at::Tensor vectors(const BlockedShape& shape) const;
  Factors transposed() const { return {rows.mT(), columns.mT()}; }
  /// The products of the blocks.
  Factors operator*(const Factors& other) const {
    return {rows.matmul(other.rows), columns.matmul(other.columns)};
  }

  at::Tensor rows;
  at::Tensor columns;
};

/// PᵀXQ for each tensor X, with P and Q the factors of its rows and its columns. The tensors must
/// be laid out alike, and so are the results. The rows of other ranks count as zero.
Tensors rotated(const Tensors& tensors, const Factors& by, const BlockedPart& part);

/// The blocks of X·C·Xᵀ and Xᵀ·R·X, as far as this part goes. The diagonal matrices R and C weigh
/// down the rows and the columns whose variance in `statistics` is high, so that a few of them do
/// not decide the other side's basis (KL-Shampoo: Lin and others, arXiv:2509.03378).
Factors gram_blocks(const Tensors& tensors, const Factors& statistics, const BlockedPart& part);

/// Orthogonal bases that are nearer to the eigenvectors of the statistics, by one power iteration.
/// The statistics are in the coordinates of `bases`. A block keeps its basis if the result is not
/// finite.
at::Tensor refreshed(const at::Tensor& bases, const at::Tensor& statistics);

}  // namespace cacute::detail
