#pragma once

#include <cacute/options.h>
#include <fmt/format.h>

#include <string>

namespace cacute::detail {

/// Different values give different text, and NaN equals itself.
inline std::string option_text(const OptionValue& value) {
  return std::visit([](const auto& held) { return fmt::format("{}", held); }, value);
}

}  // namespace cacute::detail
