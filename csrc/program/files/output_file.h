#pragma once

#include <filesystem>
#include <functional>
#include <iosfwd>
#include <string>

namespace cacute::cli {

/// The file that writing to the path reaches, through links that may dangle. It is empty for a pipe
/// or a device, which is written to and never replaced.
std::filesystem::path replaced_file(const std::string& path);

/// Throws `FileError` unless the file could be written. Creates and changes nothing.
void check_writable(const std::string& path);

/// Replaces the file in one step, so that a crash leaves either the old content or the new.
/// Links to it stay, and so do its mode and, where the system allows, its owner and group.
void write_atomically(const std::string& path, const std::function<void(std::ostream&)>& write);

}  // namespace cacute::cli
