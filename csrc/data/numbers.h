#pragma once

#include <optional>
#include <string_view>

namespace cacute::data {

/// Reads all of the text, in every locale alike. A number too large for a double reads as infinity.
std::optional<double> parse_number(std::string_view text);

/// Whether a finite `number` tells `text`, from which it was read, from its neighbours that have as
/// many digits.
bool keeps_digits(double number, std::string_view text);

}  // namespace cacute::data
