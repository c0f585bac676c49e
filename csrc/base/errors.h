#pragma once

#include <c10/util/Exception.h>
#include <fmt/format.h>

#include <string>
#include <utility>

namespace cacute::detail {

/// Throws `c10::ValueError`, with no C++ stack trace to bury the message.
template <typename... Args>
[[noreturn]] void refuse(fmt::format_string<Args...> format, Args&&... args) {
  throw c10::ValueError(fmt::format(format, std::forward<Args>(args)...), /*backtrace=*/{});
}

/// The first line of an exception's message.
inline std::string headline(const std::exception& error) {
  const std::string message = error.what();
  return message.substr(0, message.find('\n'));
}

}  // namespace cacute::detail
