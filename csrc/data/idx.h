#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "data/libsvm.h"

namespace cacute::data {

/// An array of unsigned bytes.
struct IdxArray {
  std::vector<std::int64_t> shape;
  std::vector<std::uint8_t> bytes;
};

/// Reads an IDX file, plain or compressed. Throws `FileError`.
IdxArray read_idx(const std::string& path);

struct Images {
  std::string path;
  /// count × height × width.
  IdxArray pixels;
  std::vector<std::uint8_t> labels;

  /// The same as rows of features from 0 to 1, for a linear model.
  Table as_table() const;
};

/// A folder laid out as MNIST's: `train-images*` and `train-labels*`, `t10k-*` or `test-*`.
struct ImageFolder {
  Images train;
  std::optional<Images> test;
};

/// Throws `FileError` unless the folder has a training set with several classes.
ImageFolder read_training_images(const std::string& folder);

/// The folder's test set, or its training set if it has no other.
Images read_test_images(const std::string& folder);

/// A LIBSVM file, or a folder's test images.
Table read_test_table(const std::string& path, Labels labels);

}  // namespace cacute::data
