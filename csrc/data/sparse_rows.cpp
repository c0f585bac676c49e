#include "data/sparse_rows.h"

#include <numeric>

namespace cacute::data {

SparseRows SparseRows::transposed() const {
  SparseRows result;
  result.columns = rows();
  result.offsets.assign(columns + 1, 0);
  result.indices.resize(indices.size());
  result.values.resize(values.size());
  for (const std::int32_t index : indices) {
    ++result.offsets[index + 1];
  }
  std::partial_sum(result.offsets.begin(), result.offsets.end(), result.offsets.begin());
  std::vector<std::int32_t> next = result.offsets;
  for (std::int32_t row = 0; row < rows(); ++row) {
    for (std::int32_t entry = offsets[row]; entry < offsets[row + 1]; ++entry) {
      const std::int32_t target = next[indices[entry]]++;
      result.indices[target] = row;
      result.values[target] = values[entry];
    }
  }
  return result;
}

SparseRows SparseRows::select(const std::vector<std::int64_t>& row_numbers,
                              bool with_values) const {
  std::size_t entries = 0;
  for (const std::int64_t row : row_numbers) {
    entries += offsets[row + 1] - offsets[row];
  }
  SparseRows result;
  result.columns = columns;
  result.indices.reserve(entries);
  result.values.reserve(with_values ? entries : 0);
  for (const std::int64_t row : row_numbers) {
    result.indices.insert(result.indices.end(), indices.begin() + offsets[row],
                          indices.begin() + offsets[row + 1]);
    if (with_values) {
      result.values.insert(result.values.end(), values.begin() + offsets[row],
                           values.begin() + offsets[row + 1]);
    }
    result.end_row();
  }
  return result;
}

}  // namespace cacute::data
