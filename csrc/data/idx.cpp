#include "data/idx.h"

#include <algorithm>
#include <array>
#include <filesystem>

#include "data/byte_source.h"
#include "data/file_error.h"
#include "data/limits.h"

namespace cacute::data {
namespace {

std::array<std::uint8_t, 4> read_word(ByteSource& source, const std::string& path) {
  std::array<std::uint8_t, 4> word{};
  if (source.read(reinterpret_cast<char*>(word.data()), word.size()) != word.size()) {
    throw FileError(path, "the file is empty, or cut off in its IDX header");
  }
  return word;
}

IdxArray parse_idx(ByteSource& source, const std::string& path) {
  constexpr std::uint8_t kUnsignedByte = 0x08;
  const std::array<std::uint8_t, 4> magic = read_word(source, path);
  if (magic[0] != 0 || magic[1] != 0 || magic[3] == 0) {
    throw FileError(path, "not an IDX file: it must start with two zero bytes, a type and a rank");
  }
  if (magic[2] != kUnsignedByte) {
    throw FileError(path,
                    fmt::format("IDX type 0x{:02X}; only 0x08, unsigned bytes, is read", magic[2]));
  }
  IdxArray array;
  std::int64_t total = 1;
  for (int axis = 0; axis < magic[3]; ++axis) {
    std::int64_t size = 0;
    for (const std::uint8_t byte : read_word(source, path)) {
      size = size * 256 + byte;
    }
    array.shape.push_back(size);
    total *= size;
    if (total == 0 || total > kMaxEntries) {
      throw FileError(path, total == 0 ? "the IDX array is empty"
                                       : fmt::format("the header announces more than the limit of "
                                                     "{} values",
                                                     kMaxEntries));
    }
  }
  // Grows with what the file really holds, so that a wrong header allocates nothing.
  constexpr std::int64_t kBlockSize = 1 << 22;
  for (std::int64_t filled = 0; filled < total;) {
    const std::int64_t wanted = std::min(kBlockSize, total - filled);
    array.bytes.resize(filled + wanted);
    const auto count = static_cast<std::int64_t>(
        source.read(reinterpret_cast<char*>(array.bytes.data() + filled), wanted));
    filled += count;
    if (count < wanted) {
      throw FileError(path, fmt::format("the file is cut off: {} of {} values", filled, total));
    }
  }
  if (char extra = 0; source.read(&extra, 1) > 0) {
    throw FileError(path, fmt::format("there is more than the {} values of its header", total));
  }
  return array;
}

/// Of a plain file and its compressed copy, the plain one.
std::optional<std::string> find_by_prefix(const std::string& folder, const std::string& prefix) {
  std::optional<std::string> found;
  for (const auto& entry : std::filesystem::directory_iterator(folder)) {
    if (!entry.is_directory() && entry.path().filename().string().rfind(prefix, 0) == 0 &&
        (!found || entry.path().string() < *found)) {
      found = entry.path().string();
    }
  }
  return found;
}

std::optional<Images> read_set(const std::string& folder, const std::string& name) {
  if (!std::filesystem::is_directory(folder)) {
    throw FileError(folder, "not a folder; a network reads a folder of IDX files");
  }
  const auto images_path = find_by_prefix(folder, name + "-images");
  const auto labels_path = find_by_prefix(folder, name + "-labels");
  if (!images_path && !labels_path) {
    return std::nullopt;
  }
  if (!images_path || !labels_path) {
    throw FileError(
        folder, fmt::format("there is no {}-{}* file", name, images_path ? "labels" : "images"));
  }
  IdxArray pixels = read_idx(*images_path);
  IdxArray labels = read_idx(*labels_path);
  if (pixels.shape.size() != 3) {
    throw FileError(*images_path,
                    fmt::format("images need 3 dimensions, got {}", pixels.shape.size()));
  }
  if (labels.shape != std::vector<std::int64_t>{pixels.shape[0]}) {
    throw FileError(*labels_path,
                    fmt::format("{} labels for {} images", labels.bytes.size(), pixels.shape[0]));
  }
  return Images{*images_path, std::move(pixels), std::move(labels.bytes)};
}

std::optional<Images> read_test_set(const std::string& folder) {
  std::optional<Images> test = read_set(folder, "t10k");
  return test ? std::move(test) : read_set(folder, "test");
}

Images required(std::optional<Images> images, const std::string& folder) {
  if (!images) {
    throw FileError(folder,
                    "the folder has no IDX training set, such as train-images-idx3-ubyte.gz");
  }
  return std::move(*images);
}

}  // namespace

IdxArray read_idx(const std::string& path) {
  ByteSource source(path);
  try {
    return parse_idx(source, path);
  } catch (const BrokenStream& error) {
    throw FileError(path, error.what());
  }
}

Table Images::as_table() const {
  const std::int64_t size = pixels.shape[1] * pixels.shape[2];
  Table table;
  table.path = path;
  table.rows.columns = size + 1;
  table.last_line = table.widest_line = 1;
  const std::uint8_t* pixel = pixels.bytes.data();
  for (const std::uint8_t label : labels) {
    for (std::int64_t index = 1; index <= size; ++index, ++pixel) {
      if (*pixel != 0) {
        table.rows.add(index, *pixel / 255.0);
      }
    }
    table.rows.end_row();
    table.labels.push_back(label);
    table.label_lines.try_emplace(label, table.rows.rows());
  }
  return table;
}

ImageFolder read_training_images(const std::string& folder) {
  Images train = required(read_set(folder, "train"), folder);
  if (std::adjacent_find(train.labels.begin(), train.labels.end(), std::not_equal_to<>()) ==
      train.labels.end()) {
    throw FileError(train.path, fmt::format("only one class: every label is {}", train.labels[0]));
  }
  return {std::move(train), read_test_set(folder)};
}

Images read_test_images(const std::string& folder) {
  std::optional<Images> test = read_test_set(folder);
  return required(test ? std::move(test) : read_set(folder, "train"), folder);
}

Table read_test_table(const std::string& path, Labels labels) {
  return std::filesystem::is_directory(path) ? read_test_images(path).as_table()
                                             : read_libsvm(path, labels);
}

}  // namespace cacute::data
