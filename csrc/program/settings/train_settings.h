#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "program/settings/class_weights.h"

namespace cacute::cli {

/// Where and how tensors are computed. Empty or zero means the default.
struct Hardware {
  std::string device = "cpu";
  std::string dtype;
  int threads = 0;
};

/// The flags of `cacute train`. Empty or zero means not given.
struct TrainSettings {
  std::string data;
  std::string test;
  std::string problem;
  double rho = 0.5;
  std::uint64_t seed = 0;

  std::string model = "linear";
  double l2 = 0;
  ClassWeights class_weights;
  bool bias = false;
  bool standardize = false;
  std::optional<std::int64_t> index_base;
  std::string derivatives;

  std::string optimizer;
  std::vector<std::string> options;
  std::string schedule = "constant";
  std::optional<std::int64_t> steps;
  std::optional<double> stop_at_loss;
  std::int64_t batch_size = 0;
  std::int64_t epochs = 0;
  Hardware hardware;

  bool json = false;
  std::string trace;
  std::string save;
  std::string checkpoint;
  double checkpoint_seconds = 1;
  std::string resume;
};

}  // namespace cacute::cli
