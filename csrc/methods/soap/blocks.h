#pragma once

// How a parameter is seen as matrices, and their sides as blocks. A factor is a square matrix for
// each block, such as its statistics or its basis. A parameter keeps each factor as one vector: the
// blocks of all its rows, then those of its columns.

#include <c10/util/ArrayRef.h>

#include <array>
#include <cstdint>
#include <tuple>

namespace cacute::detail {

/// An array with an item for each side of a matrix has them in this order.
enum SideIndex : std::uint8_t { kRowSide, kColumnSide };
inline constexpr std::array<SideIndex, 2> kBothSides{kRowSide, kColumnSide};

/// The rows or the columns of a matrix, in equal blocks. The last is padded with zeros.
struct Side {
  Side() = default;
  Side(std::int64_t entries, std::int64_t largest_block);

  std::int64_t padded_length() const { return blocks * size; }
  std::int64_t factor_entries() const { return blocks * size * size; }

  std::int64_t length = 0;
  std::int64_t blocks = 0;
  std::int64_t size = 0;
};

/// A whole parameter. One that is not rotated has no matrices.
struct BlockedShape {
  /// With the blocks that docs/soap.md describes.
  static BlockedShape chosen_for(at::IntArrayRef real_shape, std::int64_t block_size);
  /// With those of format version 3.
  static BlockedShape of_version_3(at::IntArrayRef real_shape, std::int64_t block_size);
  /// With blocks of these sizes, if both are above 0.
  static BlockedShape with_blocks(at::IntArrayRef real_shape, std::int64_t of_rows,
                                  std::int64_t of_columns);

  std::int64_t matrix_entries() const { return sides[kRowSide].length * sides[kColumnSide].length; }
  std::int64_t factor_entries() const {
    return matrices * (sides[kRowSide].factor_entries() + sides[kColumnSide].factor_entries());
  }
  /// Where the blocks of a matrix's side begin in a factor.
  std::int64_t first_factor_entry(SideIndex side, std::int64_t matrix) const {
    return (side == kRowSide ? 0 : matrices * sides[kRowSide].factor_entries()) +
           matrix * sides[side].factor_entries();
  }
  auto key() const {
    return std::tuple(sides[kRowSide].size, sides[kColumnSide].size, sides[kRowSide].length,
                      sides[kColumnSide].length, matrices);
  }

  std::int64_t matrices = 0;
  std::array<Side, 2> sides;
};

inline std::int64_t divided_up(std::int64_t number, std::int64_t divisor) {
  return (number + divisor - 1) / divisor;
}

}  // namespace cacute::detail
