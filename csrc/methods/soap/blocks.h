#pragma once

// How a parameter is seen as matrices, and their sides as blocks. A factor is a square matrix for
// each block, such as its statistics or its basis. A parameter keeps each factor as one vector: the
// blocks of all its rows, then those of its columns.

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <optional>
#include <tuple>

#include "tensors/parameter_views.h"

namespace cacute::detail {

/// The rows or the columns of a matrix, in equal blocks. The last is padded with zeros.
struct Side {
  Side() = default;
  Side(std::int64_t entries, std::int64_t block_size);

  std::int64_t factor_entries() const { return blocks * size * size; }

  std::int64_t length = 0;
  std::int64_t blocks = 0;
  std::int64_t size = 0;
};

/// A whole parameter. One that is not rotated has no matrices.
struct BlockedShape {
  BlockedShape() = default;
  BlockedShape(at::IntArrayRef real_shape, std::int64_t block_size);

  std::int64_t factor_entries() const {
    return matrices * (rows.factor_entries() + columns.factor_entries());
  }
  std::int64_t entries() const { return matrices * rows.length * columns.length; }
  auto key() const { return std::tuple(matrices, rows.length, columns.length); }

  std::int64_t matrices = 0;
  Side rows;
  Side columns;
};

/// The options must be CaCuSOAP's.
std::int64_t block_size_in(const OptionSet& options);
/// The shape of a factor.
TensorField::Shape factor_shape(at::IntArrayRef real_shape, const OptionSet& options);
BlockedShape blocked_shape_of(const ParameterView& view);

/// What a rank holds: a run of the matrices, and of each the same run of rows.
struct BlockedPart {
  auto key() const { return std::tuple(whole.key(), first_matrix, matrices, first_row, rows); }

  BlockedShape whole;
  std::int64_t first_matrix = 0;
  std::int64_t matrices = 0;
  std::int64_t first_row = 0;
  std::int64_t rows = 0;
};

/// Nothing if the view is not rotated, is empty, or is no such part.
std::optional<BlockedPart> part_of(const ParameterView& view, const BlockedShape& whole);

}  // namespace cacute::detail
