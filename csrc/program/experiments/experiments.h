#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "program/experiments/bench.h"

namespace cacute::cli {

struct Contender {
  /// Safe as part of a file name and as a CSV field.
  std::string label;
  std::string optimizer;
  std::vector<std::string> options;
};

struct Instance {
  /// As safe as a contender's.
  std::string label;
  TrainSettings settings;
};

/// One of the paper's experiments: every contender runs on every instance.
struct Experiment {
  std::vector<Instance> instances;
  std::vector<Contender> contenders;
  std::vector<std::string> missing_sets;
  std::int64_t steps = 0;
  /// A full-batch run ends at this gap.
  double final_gap = 1e-9;
  /// Mini-batches of a tenth of the rows.
  bool is_stochastic = false;
};

Experiment plan_experiment(const BenchSettings& settings);

}  // namespace cacute::cli
