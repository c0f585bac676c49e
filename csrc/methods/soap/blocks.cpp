#include "methods/soap/blocks.h"

#include <c10/util/accumulate.h>
#include <cacute/methods/cacusoap.h>

#include <algorithm>

#include "methods/step_size/guess.h"

namespace cacute::detail {
namespace {

/// A matrix with a longer side is a table over a vocabulary, unless the other is long too. Its rows
/// have little to do with their neighbours, and rotating one side alone does more harm than good.
constexpr std::int64_t kLongestSide = 4096;
constexpr std::int64_t kTableRatio = 10;

std::int64_t divided_up(std::int64_t number, std::int64_t divisor) {
  return 1 + (number - 1) / divisor;
}

}  // namespace

Side::Side(std::int64_t entries, std::int64_t block_size)
    : length(entries), blocks(divided_up(entries, block_size)), size(divided_up(entries, blocks)) {}

BlockedShape::BlockedShape(at::IntArrayRef real_shape, std::int64_t block_size) {
  const std::int64_t all = c10::multiply_integers(real_shape);
  if (block_size == 1 || all == 0 || !is_matrix(real_shape)) {
    return;
  }
  const Sides sides = sides_of(real_shape);
  const auto [shorter, longer] = std::minmax(sides.rows, sides.columns);
  if (longer > kLongestSide && longer > kTableRatio * shorter) {
    return;
  }
  matrices = all / (sides.rows * sides.columns);
  // A block of a thin matrix has few gradients to learn from, and would outweigh the matrix.
  const std::int64_t size = std::min(block_size, std::max<std::int64_t>(shorter, 32));
  rows = Side(sides.rows, size);
  columns = Side(sides.columns, size);
}

std::int64_t block_size_in(const OptionSet& options) {
  return dynamic_cast<const CaCuSOAPOptions&>(options).block_size();
}

TensorField::Shape factor_shape(at::IntArrayRef real_shape, const OptionSet& options) {
  return {BlockedShape(real_shape, block_size_in(options)).factor_entries()};
}

BlockedShape blocked_shape_of(const ParameterView& view) {
  return {view.real_shape, block_size_in(*view.options)};
}

std::optional<BlockedPart> part_of(const ParameterView& view, const BlockedShape& whole) {
  const std::int64_t count = view.value.numel();
  const std::int64_t first = view.shard != nullptr ? view.shard->first_entry : 0;
  const bool is_run = view.shard == nullptr || !view.shard->picks.defined();
  if (whole.matrices == 0 || count == 0 || !is_run || view.value.dim() < 2) {
    return std::nullopt;
  }
  const std::int64_t row = whole.columns.length;
  const std::int64_t matrix = whole.rows.length * row;
  if (first % matrix == 0 && count % matrix == 0) {
    return BlockedPart{whole, first / matrix, count / matrix, 0, whole.rows.length};
  }
  if (whole.matrices == 1 && first % row == 0 && count % row == 0) {
    return BlockedPart{whole, 0, 1, first / row, count / row};
  }
  return std::nullopt;
}

}  // namespace cacute::detail
