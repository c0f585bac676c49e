#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "data/byte_source.h"

namespace cacute::data {

/// The lines of a text file as UTF-8, whatever its compression, byte-order mark and line ends.
class LineReader {
 public:
  explicit LineReader(const std::string& path) : path_(path), source_(path) {}

  /// Without its end. It is valid until the next call. Throws `FileError`.
  std::optional<std::string_view> next();

  /// The number of the last line returned, from 1.
  std::int64_t number() const { return number_; }

 private:
  enum class Encoding : std::uint8_t { Unknown, Utf8, Utf16Little, Utf16Big };

  bool refill();
  void append_decoded(std::string_view bytes);
  [[noreturn]] void fail(const std::string& cause) const;

  std::string path_;
  ByteSource source_;
  Encoding encoding_ = Encoding::Unknown;
  std::string block_;
  std::string text_;
  std::size_t start_ = 0;
  std::int64_t number_ = 0;
  bool after_carriage_return_ = false;
};

}  // namespace cacute::data
