#include "data/byte_source.h"

#include <archive.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <system_error>

#include "data/file_error.h"

namespace cacute::data {

ByteSource::ByteSource(const std::string& path) : archive_(archive_read_new(), archive_read_free) {
  const bool is_standard_input = path == "-";
  if (!is_standard_input && access(path.c_str(), R_OK) != 0) {
    throw FileError(path, "cannot open: " + std::generic_category().message(errno));
  }
  if (!is_standard_input && std::filesystem::is_directory(path)) {
    throw FileError(path, "is a folder, not a file");
  }
  archive* reader = archive_.get();
  archive_read_support_filter_gzip(reader);
  archive_read_support_filter_bzip2(reader);
  archive_read_support_filter_xz(reader);
  archive_read_support_format_raw(reader);
  archive_read_support_format_empty(reader);
  constexpr std::size_t kBlockSize = 1 << 18;
  archive_entry* entry = nullptr;
  int status =
      archive_read_open_filename(reader, is_standard_input ? nullptr : path.c_str(), kBlockSize);
  if (status == ARCHIVE_OK) {
    status = archive_read_next_header(reader, &entry);
  }
  has_ended_ = status == ARCHIVE_EOF;
  if (status != ARCHIVE_OK && !has_ended_) {
    throw FileError(path, 1, failure());
  }
}

std::size_t ByteSource::read(char* buffer, std::size_t size) {
  std::size_t filled = 0;
  while (filled < size && !has_ended_) {
    const la_ssize_t count = archive_read_data(archive_.get(), buffer + filled, size - filled);
    if (count < 0) {
      throw BrokenStream(failure());
    }
    has_ended_ = count == 0;
    filled += static_cast<std::size_t>(count);
  }
  return filled;
}

std::string ByteSource::failure() const {
  const char* detail = archive_error_string(archive_.get());
  return fmt::format("the file is cut off or damaged ({})",
                     detail != nullptr ? detail : "truncated input");
}

}  // namespace cacute::data
