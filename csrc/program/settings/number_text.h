#pragma once

#include <charconv>
#include <string>

namespace cacute::cli {

/// Whether all of the text is such a number, in any locale.
template <typename Number>
bool parse_whole_text(const std::string& text, Number& number) {
  const char* last = text.data() + text.size();
  const auto [end, error] = std::from_chars(text.data() + (text[0] == '+' ? 1 : 0), last, number);
  return error == std::errc() && end == last;
}

}  // namespace cacute::cli
