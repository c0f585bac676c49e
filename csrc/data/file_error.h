#pragma once

#include <fmt/format.h>

#include <cstdint>
#include <stdexcept>
#include <string>

namespace cacute::data {

/// A file that cannot be used. The message names the file, the line if there is one, and the cause.
class FileError : public std::runtime_error {
 public:
  FileError(const std::string& path, const std::string& cause)
      : std::runtime_error(fmt::format("{}: {}", path, cause)) {}
  FileError(const std::string& path, std::int64_t line, const std::string& cause)
      : std::runtime_error(fmt::format("{}:{}: {}", path, line, cause)) {}
};

}  // namespace cacute::data
