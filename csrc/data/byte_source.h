#pragma once

#include <memory>
#include <string>

#include "data/decoders.h"

namespace cacute::data {

class ByteLayer;

/// The bytes of a file or pipe, decompressed if its content is gzip, bzip2 or xz.
class ByteSource {
 public:
  /// "-" is standard input. Throws `FileError`.
  explicit ByteSource(const std::string& path);
  ~ByteSource();

  /// Fills the buffer, unless the file ends first, and returns the count. Throws `BrokenStream`.
  std::size_t read(char* buffer, std::size_t size);

 private:
  std::unique_ptr<ByteLayer> top_;
};

}  // namespace cacute::data
