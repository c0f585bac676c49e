#pragma once

#include <charconv>
#include <cstdint>
#include <optional>
#include <string>

#include "data/numbers.h"

namespace cacute::cli {

/// Whether all of the text is such a number, in any locale.
inline bool parse_whole_text(const std::string& text, std::int64_t& number) {
  const char* last = text.data() + text.size();
  const auto [end, error] = std::from_chars(text.data() + (text[0] == '+' ? 1 : 0), last, number);
  return error == std::errc() && end == last;
}

inline bool parse_whole_text(const std::string& text, double& number) {
  const std::optional<double> parsed = data::parse_number(text);
  number = parsed.value_or(number);
  return parsed.has_value();
}

}  // namespace cacute::cli
