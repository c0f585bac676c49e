#pragma once

#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

struct archive;
struct gzFile_s;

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
  ByteSource(const ByteSource&) = delete;
  ByteSource& operator=(const ByteSource&) = delete;

  /// Fills the buffer, unless the file ends first, and returns the count. Throws `BrokenStream`.
  std::size_t read(char* buffer, std::size_t size);

 private:
  /// Fills `block_` from `file_`, and returns the count, or −1.
  int read_block();
  std::string failure() const;

  /// zlib undoes gzip, since libarchive skips its checksum, and passes on anything else as it is.
  std::unique_ptr<gzFile_s, int (*)(gzFile_s*)> file_;
  std::vector<char> block_;
  std::string file_failure_;
  std::unique_ptr<archive, int (*)(archive*)> archive_;
  bool has_ended_ = false;
};

}  // namespace cacute::data
