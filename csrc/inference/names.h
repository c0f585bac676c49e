#pragma once

// Between the entries of the flattened x and their names, such as "rate" and "weights[0, 2]".

#include <cacute/fitting/fit.h>

namespace cacute::detail {

using Names = std::vector<ParameterName>;

/// Refuses names that do not cover the n entries.
void check_names(const Names& names, std::int64_t n, const char* caller);
std::string name_of(const Names& names, std::int64_t entry);
/// Refuses an unknown name.
std::int64_t entry_named(const Names& names, std::int64_t n, const std::string& name);
/// The first few, with commas.
std::string listed(const Names& names, const std::vector<std::int64_t>& entries);

}  // namespace cacute::detail
