#include "data/byte_source.h"

#include <archive.h>
#include <unistd.h>
#include <zlib.h>

#include <cerrno>
#include <filesystem>
#include <system_error>

#include "data/file_error.h"

namespace cacute::data {

ByteSource::ByteSource(const std::string& path)
    : file_(path == "-" ? gzdopen(dup(STDIN_FILENO), "rb") : gzopen(path.c_str(), "rb"), gzclose),
      archive_(nullptr, archive_read_free) {
  if (!file_) {
    throw FileError(path, "cannot open: " + std::generic_category().message(errno));
  }
  if (path != "-" && std::filesystem::is_directory(path)) {
    throw FileError(path, "is a folder, not a file");
  }
  constexpr unsigned kBlockSize = 1 << 18;
  block_.resize(kBlockSize);
  gzbuffer(file_.get(), kBlockSize / 2);
  archive_.reset(archive_read_new());
  archive* reader = archive_.get();
  archive_read_support_filter_bzip2(reader);
  archive_read_support_filter_xz(reader);
  archive_read_support_format_raw(reader);
  archive_read_support_format_empty(reader);
  const auto next_block = [](archive* /*reader*/, void* source, const void** bytes) -> la_ssize_t {
    *bytes = static_cast<ByteSource*>(source)->block_.data();
    return static_cast<ByteSource*>(source)->read_block();
  };
  archive_entry* entry = nullptr;
  int status = archive_read_open(reader, this, nullptr, next_block, nullptr);
  if (status == ARCHIVE_OK) {
    status = archive_read_next_header(reader, &entry);
  }
  has_ended_ = status == ARCHIVE_EOF;
  if (has_ended_ ? !file_failure_.empty() : status != ARCHIVE_OK) {
    throw FileError(path, 1, failure());
  }
}

std::size_t ByteSource::read(char* buffer, std::size_t size) {
  std::size_t filled = 0;
  while (filled < size && !has_ended_) {
    const la_ssize_t count = archive_read_data(archive_.get(), buffer + filled, size - filled);
    if (count < 0 || (count == 0 && !file_failure_.empty())) {
      throw BrokenStream(failure());
    }
    has_ended_ = count == 0;
    filled += static_cast<std::size_t>(count);
  }
  return filled;
}

int ByteSource::read_block() {
  const int count = gzread(file_.get(), block_.data(), static_cast<unsigned>(block_.size()));
  int code = Z_OK;
  const std::string message = gzerror(file_.get(), &code);
  if (code != Z_OK) {
    // What comes before the cause is the path, which the caller names.
    file_failure_ = message.substr(message.rfind(": ") + 2);
  }
  return count;
}

std::string ByteSource::failure() const {
  const char* detail =
      file_failure_.empty() ? archive_error_string(archive_.get()) : file_failure_.c_str();
  return fmt::format("the file is cut off or damaged ({})",
                     detail != nullptr ? detail : "truncated input");
}

}  // namespace cacute::data
