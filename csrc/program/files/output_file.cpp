#include "program/files/output_file.h"

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <fstream>
#include <system_error>

#include "data/file_error.h"

namespace cacute::cli {
namespace {

namespace fs = std::filesystem;

[[noreturn]] void fail_to_write(const std::string& path, int error) {
  throw data::FileError(path, "cannot write: " + std::generic_category().message(error));
}

/// A pipe or a device, which a rename would destroy.
bool is_special(const std::string& path) {
  return fs::exists(path) && !fs::is_regular_file(path);
}

// LibTorch's archive writer cannot pass an exception on, so the stream must not throw one.
bool write_stream(const std::string& path, const std::function<void(std::ostream&)>& write) {
  std::ofstream stream(path, std::ios::binary);
  write(stream);
  stream.close();
  return !stream.fail();
}

bool flush_to_disk(const std::string& path) {
  const int file = open(path.c_str(), O_RDONLY);
  const bool is_flushed = file >= 0 && fsync(file) == 0;
  close(file);
  return is_flushed;
}

}  // namespace

void check_writable(const std::string& path) {
  if (fs::is_directory(path)) {
    fail_to_write(path, EISDIR);
  }
  const fs::path target =
      is_special(path) ? fs::path(path) : fs::weakly_canonical(fs::absolute(path)).parent_path();
  if (access(target.c_str(), W_OK) != 0) {
    fail_to_write(path, errno);
  }
}

void write_atomically(const std::string& path, const std::function<void(std::ostream&)>& write) {
  if (is_special(path)) {
    if (!write_stream(path, write)) {
      fail_to_write(path, errno);
    }
    return;
  }
  // The name is fixed, so that the next write replaces what a killed one left.
  const std::string target = fs::weakly_canonical(path).string();
  const std::string partial = target + ".partial";
  if (!write_stream(partial, write) || !flush_to_disk(partial) ||
      rename(partial.c_str(), target.c_str()) != 0) {
    const int error = errno;
    unlink(partial.c_str());
    fail_to_write(path, error);
  }
}

}  // namespace cacute::cli
