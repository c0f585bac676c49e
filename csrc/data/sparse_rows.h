#pragma once

#include <cstdint>
#include <vector>

namespace cacute::data {

/// A matrix in compressed sparse rows. Within a row, the indices ascend.
struct SparseRows {
  std::int64_t columns = 0;
  std::vector<std::int32_t> offsets{0};
  std::vector<std::int32_t> indices;
  std::vector<double> values;

  std::int64_t rows() const { return static_cast<std::int64_t>(offsets.size()) - 1; }
  void add(std::int64_t index, double value) {
    indices.push_back(static_cast<std::int32_t>(index));
    values.push_back(value);
  }
  void end_row() { offsets.push_back(static_cast<std::int32_t>(indices.size())); }

  SparseRows transposed() const;
  SparseRows select(const std::vector<std::int64_t>& row_numbers, bool with_values = true) const;

  bool operator==(const SparseRows& other) const {
    return columns == other.columns && offsets == other.offsets && indices == other.indices &&
           values == other.values;
  }
};

}  // namespace cacute::data
