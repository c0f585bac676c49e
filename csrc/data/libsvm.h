#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "data/sparse_rows.h"

namespace cacute::data {

/// Labelled rows, with the indices as the file wrote them.
struct Table {
  std::string path;
  SparseRows rows;
  /// NaN for a row without one.
  std::vector<double> labels;
  /// Each distinct label, with the line where it first stands.
  std::map<double, std::int64_t> label_lines;
  /// The first line that uses index 0, or 0 if none does.
  std::int64_t zero_index_line = 0;
  /// The line with the largest index.
  std::int64_t widest_line = 0;
  std::int64_t last_line = 0;
};

enum class Labels : std::uint8_t { Required, Optional };

/// Reads a LIBSVM file or pipe in one pass. Throws `FileError`. docs/formats.md has the rules.
Table read_libsvm(const std::string& path, Labels labels = Labels::Required);

}  // namespace cacute::data
