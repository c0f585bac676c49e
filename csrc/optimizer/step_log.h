#pragma once

#include <cacute/report.h>

#include <optional>

#include "search/move.h"

namespace cacute::detail {

/// How a step went.
struct StepOutcome {
  Move move;
  /// What `step` returns.
  at::Tensor loss;
  /// Under a GradScaler, which finds its scale that way.
  bool has_overflowed = false;
};

/// The last step's report, and the warnings, of which an optimizer gives each once.
class StepLog {
 public:
  /// `working_epsilon` is the rounding of the parameters' arithmetic.
  void record(const StepOutcome& outcome, const char* method, double working_epsilon);
  /// It waits for the device if the step has not.
  const StepReport& last_step();
  /// It will not warn of a step that stalls or is not finite.
  void leave_statuses_to_caller() { warned_stalled_ = warned_non_finite_ = true; }

 private:
  void warn_of_status();

  const char* method_ = "";
  StepReport report_;
  std::optional<DeviceDecision> unread_;
  /// Whether the step had less than float64.
  bool is_narrow_ = false;
  bool warned_stalled_ = false;
  bool warned_non_finite_ = false;
  bool warned_failing_ = false;
  bool has_hinted_ = false;
};

}  // namespace cacute::detail
