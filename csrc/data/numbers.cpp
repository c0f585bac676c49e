#include "data/numbers.h"

#include <fast_float/fast_float.h>
#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <iterator>
#include <limits>
#include <string>

namespace cacute::data {
namespace {

/// From the first that is not 0 to the last.
std::string significant_digits(std::string_view text) {
  text = text.substr(0, text.find_first_of("eE"));
  std::string digits;
  std::copy_if(text.begin(), text.end(), std::back_inserter(digits),
               [](char c) { return c >= '0' && c <= '9'; });
  digits.erase(digits.find_last_not_of('0') + 1);
  return digits.erase(0, digits.find_first_not_of('0'));
}

}  // namespace

std::optional<double> parse_number(std::string_view text) {
  if (text.size() == 1 && text[0] >= '0' && text[0] <= '9') {
    return text[0] - '0';
  }
  if (text.size() > 1 && text[0] == '+' && text[1] != '-') {
    text.remove_prefix(1);
  }
  // Apple's standard library has no `from_chars` for a double. Out of range, this gives 0 or ±∞.
  double value = 0;
  const auto [end, error] = fast_float::from_chars(text.data(), text.data() + text.size(), value);
  if (end != text.data() + text.size() || error == std::errc::invalid_argument) {
    return std::nullopt;
  }
  return value;
}

bool keeps_digits(double number, std::string_view text) {
  constexpr double kLastWholeNumber = 0x1p53;
  if (std::abs(number) >= kLastWholeNumber) {
    // Here whole numbers share a double. Only the one that it prints as is let through.
    return significant_digits(text) == significant_digits(fmt::format("{}", number));
  }
  if (text.size() <= std::numeric_limits<double>::digits10) {
    return true;
  }
  const std::string digits = significant_digits(text);
  return digits.empty() ||
         digits == significant_digits(fmt::format("{:.{}e}", number, digits.size() - 1));
}

}  // namespace cacute::data
