#pragma once

#include <string>

#include "program/settings/train_settings.h"

namespace cacute::cli {

struct BenchSettings {
  std::string experiment;
  std::string data_dir;
  std::string out = "results";
  bool quick = false;
  Hardware hardware;
};

/// Runs one of the paper's experiments, and writes a trace for each run and a summary.
void paper_experiment(const BenchSettings& settings);

/// Reports the time and memory of a step, for several optimizers and model sizes.
void step_cost(const BenchSettings& settings);

}  // namespace cacute::cli
