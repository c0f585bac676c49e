#include "program/files/output_file.h"

#include <fcntl.h>
#include <sys/stat.h>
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

// LibTorch's archive writer cannot pass an exception on, so the stream must not throw one.
bool write_stream(const std::string& path, const std::function<void(std::ostream&)>& write) {
  std::ofstream stream(path, std::ios::binary);
  write(stream);
  stream.close();
  return !stream.fail();
}

bool copy_access(const struct stat& earlier, int file) {
  const bool keeps_group = fchown(file, earlier.st_uid, earlier.st_gid) == 0 ||
                           fchown(file, static_cast<uid_t>(-1), earlier.st_gid) == 0;
  // Another group must not inherit the rights of the old one.
  const mode_t mode = earlier.st_mode & (S_IRWXU | (keeps_group ? S_IRWXG : 0) | S_IRWXO);
  // Some file systems have no modes, and refuse to set one.
  return fchmod(file, mode) == 0 || errno == EPERM || errno == ENOTSUP;
}

/// Writes `partial` to the disk, with the access rights of `target` if that exists.
bool write_successor(const std::string& partial, const std::string& target,
                     const std::function<void(std::ostream&)>& write) {
  struct stat earlier {};
  const bool replaces = stat(target.c_str(), &earlier) == 0;
  unlink(partial.c_str());
  // A private file's successor is never open to others, not even while it is written.
  const int file = open(partial.c_str(), O_WRONLY | O_CREAT | O_EXCL, replaces ? 0600 : 0666);
  if (file < 0) {
    return false;
  }
  const bool is_written =
      write_stream(partial, write) && (!replaces || copy_access(earlier, file)) && fsync(file) == 0;
  close(file);
  return is_written;
}

}  // namespace

fs::path replaced_file(const std::string& path) {
  std::error_code error;
  const fs::file_status status = fs::status(path, error);
  if (error && status.type() != fs::file_type::not_found) {
    fail_to_write(path, error.value());
  }
  if (fs::exists(status) && !fs::is_regular_file(status)) {
    return {};
  }
  // A loop of links has failed above.
  fs::path file = fs::absolute(path);
  while (fs::is_symlink(file)) {
    file = file.parent_path() / fs::read_symlink(file);
  }
  return fs::weakly_canonical(file);
}

void check_writable(const std::string& path) {
  const fs::path file = replaced_file(path);
  if (fs::is_directory(path)) {
    fail_to_write(path, EISDIR);
  }
  if (access(file.empty() ? path.c_str() : file.parent_path().c_str(), W_OK) != 0) {
    fail_to_write(path, errno);
  }
}

void write_atomically(const std::string& path, const std::function<void(std::ostream&)>& write) {
  const std::string target = replaced_file(path).string();
  if (target.empty()) {
    if (!write_stream(path, write)) {
      fail_to_write(path, errno);
    }
    return;
  }
  // The name is fixed, so that the next write replaces what a killed one left.
  const std::string partial = target + ".partial";
  if (!write_successor(partial, target, write) || rename(partial.c_str(), target.c_str()) != 0) {
    const int error = errno;
    unlink(partial.c_str());
    fail_to_write(path, error);
  }
}

}  // namespace cacute::cli
