#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <map>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

namespace cacute::cli {

/// The container of the program's model and checkpoint files: a JSON header and lists of tensors,
/// with a version and a checksum. Unlike a LibTorch archive, it can hold no code.
struct Bundle {
  static constexpr std::int64_t kFormatVersion = 1;

  /// `kind` is "model" or "checkpoint". Throws `FileError` for any other file.
  static Bundle read(const std::string& path, const std::string& kind);
  /// Whether it begins as such a file does, of any version.
  static bool is_of_kind(const std::string& path, const std::string& kind);
  void write(const std::string& path, const std::string& kind) const;

  /// Copies a list into tensors of the same shapes.
  void copy_to(const std::string& name, const std::vector<at::Tensor>& targets) const;

  nlohmann::json header = nlohmann::json::object();
  std::map<std::string, std::vector<at::Tensor>> tensors;
};

/// A quick hash, to notice damage or a changed data set.
std::uint64_t checksum(const void* bytes, std::size_t size, std::uint64_t seed = 0);

}  // namespace cacute::cli
