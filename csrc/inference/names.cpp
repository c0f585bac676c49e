#include "inference/names.h"

#include <c10/util/accumulate.h>
#include <fmt/ranges.h>

#include "base/errors.h"
#include "vectors/per_fit.h"

namespace cacute::detail {

void check_names(const Names& names, std::int64_t n, const char* caller) {
  std::int64_t count = 0;
  for (const ParameterName& one : names) {
    count += c10::multiply_integers(one.shape);
  }
  if (!names.empty() && count != n) {
    refuse("{}: names must cover the {} real entries of x, got {}", caller, n, count);
  }
}

std::string name_of(const Names& names, std::int64_t entry) {
  for (const auto& [name, shape] : names) {
    if (const std::int64_t count = c10::multiply_integers(shape); entry >= count) {
      entry -= count;
      continue;
    }
    std::vector<std::int64_t> index(shape.size());
    for (std::size_t dim = shape.size(); dim-- > 0; entry /= shape[dim]) {
      index[dim] = entry % shape[dim];
    }
    return shape.empty() ? name : fmt::format("{}[{}]", name, fmt::join(index, ", "));
  }
  return fmt::format("x[{}]", entry);
}

std::int64_t entry_named(const Names& names, std::int64_t n, const std::string& name) {
  for (std::int64_t entry = 0; entry < n; ++entry) {
    if (name_of(names, entry) == name) {
      return entry;
    }
  }
  refuse("interval: no parameter is named '{}'; there are {}", name, listed(names, all_fits(n)));
}

std::string listed(const Names& names, const std::vector<std::int64_t>& entries) {
  constexpr std::size_t kMostNames = 8;
  std::vector<std::string> first;
  for (std::size_t i = 0; i < std::min(entries.size(), kMostNames); ++i) {
    first.push_back(name_of(names, entries[i]));
  }
  return fmt::format("{}{}", fmt::join(first, ", "),
                     entries.size() > kMostNames ? " and more" : "");
}

}  // namespace cacute::detail
