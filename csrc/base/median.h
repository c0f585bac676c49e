#pragma once

#include <algorithm>
#include <vector>

namespace cacute::detail {

/// There must be a value.
inline double median_of(std::vector<double> values) {
  std::sort(values.begin(), values.end());
  return (values[(values.size() - 1) / 2] + values[values.size() / 2]) / 2;
}

/// Of an even count, the lower of the two in the middle.
inline double lower_median_of(std::vector<double> values) {
  std::sort(values.begin(), values.end());
  return values[(values.size() - 1) / 2];
}

}  // namespace cacute::detail
