#pragma once

#include <functional>
#include <iosfwd>
#include <string>

namespace cacute::cli {

/// Throws `FileError` unless the file could be written. Creates and changes nothing.
void check_writable(const std::string& path);

/// Replaces the file in one step, so that a crash leaves either the old content or the new.
void write_atomically(const std::string& path, const std::function<void(std::ostream&)>& write);

}  // namespace cacute::cli
