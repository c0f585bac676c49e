#pragma once

#include <memory>
#include <stdexcept>
#include <string>

struct archive;

namespace cacute::data {

/// A stream that broke off. The reader that knows its place in the file reports it.
class BrokenStream : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// The bytes of a file or pipe, decompressed if its content is gzip, bzip2 or xz.
class ByteSource {
 public:
  /// "-" is standard input. Throws `FileError`.
  explicit ByteSource(const std::string& path);

  /// Fills the buffer, unless the file ends first, and returns the count. Throws `BrokenStream`.
  std::size_t read(char* buffer, std::size_t size);

 private:
  std::string failure() const;

  std::unique_ptr<archive, int (*)(archive*)> archive_;
  bool has_ended_ = false;
};

}  // namespace cacute::data
