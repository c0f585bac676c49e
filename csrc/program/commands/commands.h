#pragma once

#include <string>

#include "program/settings/train_settings.h"

namespace cacute::cli {

struct PredictSettings {
  std::string model;
  std::string data;
  bool probabilities = false;
  bool json = false;
  Hardware hardware;
};

// Each returns the exit status, or throws.
int train(TrainSettings settings);
int predict(const PredictSettings& settings);

}  // namespace cacute::cli
