#include "methods/soap/blocks.h"

#include <c10/util/accumulate.h>

#include <algorithm>

#include "methods/step_size/guess.h"
#include "tensors/samples.h"

namespace cacute::detail {
namespace {

// States of format version 3 are read by the next three. To tune one, give that format a copy.

/// A matrix with a longer side is a table over a vocabulary, unless the other is long too. Its rows
/// have little to do with their neighbours, and rotating one side alone does more harm than good.
constexpr std::int64_t kLongestSide = 4096;
constexpr std::int64_t kTableRatio = 10;
/// A block of a thin matrix has few gradients to learn from.
constexpr std::int64_t kBlockOfThinMatrix = 32;

/// Whether the state is at most four times AdamW's two buffers. The moments and the average take
/// three and a half.
bool is_affordable(const BlockedShape& shape, std::int64_t sampled) {
  return 2 * (2 * shape.factor_entries() + sampled) <= 9 * shape.matrices * shape.matrix_entries();
}

}  // namespace

Side::Side(std::int64_t entries, std::int64_t largest_block)
    : length(entries),
      blocks(divided_up(entries, std::min(largest_block, entries))),
      size(divided_up(entries, blocks)) {}

BlockedShape BlockedShape::with_blocks(at::IntArrayRef real_shape, std::int64_t of_rows,
                                       std::int64_t of_columns) {
  const std::int64_t all = c10::multiply_integers(real_shape);
  if (of_rows < 1 || of_columns < 1 || all == 0 || !is_matrix(real_shape)) {
    return {};
  }
  const Sides lengths = sides_of(real_shape);
  return {all / (lengths.rows * lengths.columns),
          {Side(lengths.rows, of_rows), Side(lengths.columns, of_columns)}};
}

BlockedShape BlockedShape::of_version_3(at::IntArrayRef real_shape, std::int64_t block_size) {
  BlockedShape shape = with_blocks(real_shape, block_size, block_size);
  const auto [shorter, longer] =
      std::minmax({shape.sides[kRowSide].length, shape.sides[kColumnSide].length});
  if (shape.matrices == 0 || block_size == 1 ||
      (longer > kLongestSide && longer > kTableRatio * shorter)) {
    return {};
  }
  for (Side& side : shape.sides) {
    side = Side(side.length, std::min(block_size, std::max(shorter, kBlockOfThinMatrix)));
  }
  return shape;
}

BlockedShape BlockedShape::chosen_for(at::IntArrayRef real_shape, std::int64_t block_size) {
  BlockedShape shape = of_version_3(real_shape, block_size);
  if (shape.matrices == 0) {
    return shape;
  }
  // A small tensor is its own sample. Counting those few kilobytes would split the blocks of every
  // small square matrix, and a fit of one would lose all that it gains by them.
  const SampleGrid sample(shape.matrices * shape.matrix_entries());
  const std::int64_t sampled = sample.stride > 1 ? sample.count : 0;
  while (!is_affordable(shape, sampled)) {
    auto& [rows, columns] = shape.sides;
    const bool cuts_rows =
        columns.size == 1 || (rows.size > 1 && rows.factor_entries() >= columns.factor_entries());
    Side& side = cuts_rows ? rows : columns;
    side = Side(side.length, side.size - 1);
  }
  return shape;
}

}  // namespace cacute::detail
