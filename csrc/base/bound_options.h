#pragma once

// The options of a method that takes bounds. Every other method refuses them by name.

#include <array>
#include <string_view>

namespace cacute::detail {

inline constexpr const char* kLowerBound = "lower_bound";
inline constexpr const char* kUpperBound = "upper_bound";
inline constexpr std::array kBoundOptions{kLowerBound, kUpperBound};

inline bool is_bound_option(std::string_view name) {
  return name == kLowerBound || name == kUpperBound;
}

}  // namespace cacute::detail
