#pragma once

// The options of a method that takes bounds. Every other method refuses them by name.

#include <array>
#include <string_view>

namespace cacute::detail {

constexpr const char* kLowerBound = "lower_bound";
constexpr const char* kUpperBound = "upper_bound";
constexpr std::array kBoundOptions{kLowerBound, kUpperBound};

inline bool is_bound_option(std::string_view name) {
  return name == kLowerBound || name == kUpperBound;
}

}  // namespace cacute::detail
