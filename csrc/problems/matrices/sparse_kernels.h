#pragma once

#include <cstdint>

namespace cacute::problems {

/// Shorter rows are multiplied with a vector faster when their neighbours have the same length.
inline constexpr std::int64_t kLongRow = 64;

/// The rows from `first` up to `last` of a CSR matrix. Null `values` stand for ones.
struct RowRange {
  const std::int32_t* offsets;
  const std::int32_t* indices;
  const double* values;
  std::int64_t first;
  std::int64_t last;
  /// For a product with a vector, the entry of the result that each row gives, if not its own.
  const std::int32_t* targets = nullptr;
  /// Whether a product with a vector would miss the cache at most of its reads.
  bool is_scattered = false;
};

/// Writes those rows of A·dense, where `dense` and `out` are row-major with `width` columns.
void multiply_rows(const RowRange& rows, const double* dense, std::int64_t width, double* out);
void multiply_rows(const RowRange& rows, const float* dense, std::int64_t width, float* out);

/// Adds each row's weighted outer product to the lower triangle of a `size` × `size` matrix.
void add_outer_products(const RowRange& rows, const double* weights, std::int64_t size,
                        double* out);

}  // namespace cacute::problems
