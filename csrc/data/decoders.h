#pragma once

#include <cstddef>
#include <memory>
#include <stdexcept>
#include <string>
#include <string_view>

namespace cacute::data {

/// A stream that broke off. The reader that knows its place in the file reports it.
class BrokenStream : public std::runtime_error {
 public:
  explicit BrokenStream(const std::string& detail)
      : std::runtime_error("the file is cut off or damaged (" + detail + ")") {}
};

/// Undoes one compressed stream. A file may hold several in a row.
class Decoder {
 public:
  struct Progress {
    std::size_t taken;
    std::size_t written;
    bool has_ended;
  };

  Decoder() = default;
  Decoder(const Decoder&) = delete;
  Decoder& operator=(const Decoder&) = delete;
  virtual ~Decoder() = default;

  /// Goes on until the input, the room or the stream ends. Throws `BrokenStream`.
  virtual Progress decode(std::string_view input, char* output, std::size_t room) = 0;
};

/// The decoder of gzip, bzip2 or xz, if the bytes begin as that does. Otherwise null.
std::unique_ptr<Decoder> decoder_for(std::string_view bytes);

}  // namespace cacute::data
