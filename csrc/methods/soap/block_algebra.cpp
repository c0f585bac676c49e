#include "methods/soap/block_algebra.h"

#include <ATen/ATen.h>

#include <cstdint>
#include <vector>

namespace cacute::detail {
namespace {

/// Relative to a block's largest variance. Directions with less keep the basis that they have.
constexpr double kRidge = 1e-6;
/// Relative to a side's mean variance. Rows or columns with less are all weighed alike.
constexpr double kLeastVariance = 0.01;

at::Tensor stacked(const Tensors& tensors) {
  return tensors.size() == 1 ? tensors[0].unsqueeze(0) : at::stack(tensors);
}

/// The blocks of rows that a part touches.
struct RowWindow {
  explicit RowWindow(const BlockedPart& part)
      : size(part.whole.rows.size),
        first_block(part.first_row / size),
        blocks((part.first_row + part.rows + size - 1) / size - first_block),
        before(part.first_row % size),
        after(blocks * size - before - part.rows) {}

  std::int64_t size;
  std::int64_t first_block;
  std::int64_t blocks;
  /// The rows in them that the part lacks.
  std::int64_t before;
  std::int64_t after;
};

/// As [matrices, rows, columns], with zeros that fill the blocks.
at::Tensor padded_matrices(const Tensors& tensors, const BlockedPart& part) {
  const RowWindow window(part);
  const Side& columns = part.whole.columns;
  const std::int64_t missing = columns.blocks * columns.size - columns.length;
  at::Tensor matrices = stacked(tensors).reshape({-1, part.rows, columns.length});
  if (missing + window.before + window.after == 0) {
    return matrices;
  }
  return at::constant_pad_nd(matrices, {0, missing, window.before, window.after});
}

/// These two give [matrices, blocks, ·, ·].
at::Tensor by_rows(const at::Tensor& matrices, const BlockedPart& part) {
  return matrices.unflatten(1, {-1, part.whole.rows.size});
}

at::Tensor by_columns(const at::Tensor& matrices, const BlockedPart& part) {
  return matrices.unflatten(2, {-1, part.whole.columns.size}).transpose(1, 2);
}

/// A view of a side's factor for the matrices of the part, as [parameters, matrices, blocks, ·, ·].
at::Tensor held_matrices(const at::Tensor& factor, const BlockedPart& part) {
  return factor.unflatten(0, {-1, part.whole.matrices}).narrow(1, part.first_matrix, part.matrices);
}

Factors held_blocks(const Factors& factors, const BlockedPart& part) {
  const RowWindow window(part);
  return {held_matrices(factors.rows, part).narrow(2, window.first_block, window.blocks),
          held_matrices(factors.columns, part)};
}

/// A weight of at most 1 for each row or column, as [matrices, blocks, 1, size].
at::Tensor weights_from(const at::Tensor& statistics) {
  const at::Tensor variances = statistics.diagonal(0, -2, -1);
  const at::Tensor least = variances.sum({1, 2}, /*keepdim=*/true) *
                           (kLeastVariance / static_cast<double>(variances[0].numel()));
  // Before the first gradient this is 0 / 0, and all count as usual.
  const double usual = kLeastVariance / (1 + kLeastVariance);
  return (least / (variances.abs() + least)).nan_to_num_(usual, usual, usual).unsqueeze(2);
}

/// Undoes `padded_matrices`.
Tensors unstacked(const at::Tensor& padded, const Tensors& models, const BlockedPart& part) {
  const at::Tensor& model = models[0];
  std::vector<std::int64_t> sizes = model.sizes().vec();
  sizes.insert(sizes.begin(), static_cast<std::int64_t>(models.size()));
  const at::Tensor stack = padded.narrow(1, RowWindow(part).before, part.rows)
                               .narrow(2, 0, part.whole.columns.length)
                               .reshape(sizes);
  if (model.is_contiguous() || !model.is_non_overlapping_and_dense()) {
    return stack.contiguous().unbind();
  }
  std::vector<std::int64_t> strides = model.strides().vec();
  strides.insert(strides.begin(), model.numel());
  return at::empty_strided(sizes, strides, stack.options()).copy_(stack).unbind();
}

}  // namespace

Factors Factors::of(const Tensors& vectors, const BlockedShape& shape) {
  const at::Tensor all = stacked(vectors);
  const std::int64_t of_rows = shape.matrices * shape.rows.factor_entries();
  const auto blocks_in = [](const at::Tensor& entries, const Side& side) {
    return entries.reshape({-1, side.blocks, side.size, side.size});
  };
  return {blocks_in(all.slice(1, 0, of_rows), shape.rows),
          blocks_in(all.slice(1, of_rows), shape.columns)};
}

Factors Factors::identity(const BlockedShape& shape, const at::TensorOptions& options) {
  const auto identity_of = [&](const Side& side) {
    return at::eye(side.size, options).expand({shape.matrices, side.blocks, -1, -1});
  };
  return {identity_of(shape.rows), identity_of(shape.columns)};
}

at::Tensor Factors::vectors(const BlockedShape& shape) const {
  const std::int64_t parameters = rows.size(0) / shape.matrices;
  return at::cat({rows.reshape({parameters, -1}), columns.reshape({parameters, -1})}, 1);
}

Tensors rotated(const Tensors& tensors, const Factors& by, const BlockedPart& part) {
  const Factors held = held_blocks(by, part);
  const at::Tensor right =
      by_columns(padded_matrices(tensors, part), part).matmul(held.columns.flatten(0, 1));
  const at::Tensor both =
      held.rows.flatten(0, 1).mT().matmul(by_rows(right.transpose(1, 2).flatten(2), part));
  return unstacked(both.flatten(1, 2), tensors, part);
}

Factors gram_blocks(const Tensors& tensors, const Factors& statistics, const BlockedPart& part) {
  const at::Tensor matrices = padded_matrices(tensors, part);
  const Factors weights =
      held_blocks({weights_from(statistics.rows), weights_from(statistics.columns)}, part);
  const auto weighed = [&](const at::Tensor& side, std::int64_t other_dim) {
    return matrices * side.reshape({matrices.size(0), -1}).unsqueeze(other_dim);
  };
  Factors own{by_rows(weighed(weights.columns, 1), part).matmul(by_rows(matrices, part).mT()),
              by_columns(weighed(weights.rows, 2), part).mT().matmul(by_columns(matrices, part))};
  const BlockedShape& whole = part.whole;
  if (part.matrices == whole.matrices && RowWindow(part).blocks == whole.rows.blocks) {
    return own;
  }
  Factors all{matrices.new_zeros(statistics.rows.sizes()),
              matrices.new_zeros(statistics.columns.sizes())};
  const Factors held = held_blocks(all, part);
  held.rows.copy_(own.rows.view_as(held.rows));
  held.columns.copy_(own.columns.view_as(held.columns));
  return all;
}

at::Tensor refreshed(const at::Tensor& bases, const at::Tensor& statistics) {
  // A block with no gradient yet gives 0 / 0.
  const at::Tensor largest = statistics.diagonal(0, -2, -1).amax(-1).unsqueeze(-1).unsqueeze(-1);
  const at::Tensor power = bases.matmul(statistics / largest).add_(bases, kRidge);
  const auto is_finite = [](const at::Tensor& blocks) {
    return blocks.sum({-2, -1}, /*keepdim=*/true).isfinite();
  };
  // Householder's QR keeps zeros where they are, so rows of different ranks are never mixed.
  const at::Tensor next = std::get<0>(at::linalg_qr(at::where(is_finite(power), power, bases)));
  return at::where(is_finite(power).logical_and_(is_finite(next)), next, bases);
}

}  // namespace cacute::detail
