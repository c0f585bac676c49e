#pragma once

#include <cstdint>

#include "program/training/run.h"

namespace cacute::cli {

enum class StopReason : std::uint8_t {
  StepLimit,
  TargetReached,
  Converged,
  Stalled,
  StalledAtOptimum,
  NonFinite,
  Interrupted,
  Idle
};

/// The object that `--json` prints.
nlohmann::json summarize(const TrainSettings& settings, Task& task, const Run& run,
                         StopReason reason);

/// The same for people.
void print_summary(const nlohmann::json& summary, StopReason reason);

}  // namespace cacute::cli
