#include "optimizer/step_log.h"

#include <fmt/format.h>

#include <cmath>
#include <utility>

#include "vectors/algebra.h"

namespace cacute::detail {

void StepLog::record(const StepOutcome& outcome, const char* method, double working_epsilon) {
  method_ = method;
  report_ = outcome.move.report;
  unread_ = outcome.move.on_device;
  is_narrow_ = working_epsilon > epsilon(at::kDouble) ||
               (outcome.loss.defined() && outcome.loss.scalar_type() != at::kDouble);
  if (!outcome.move.failure.empty() && !std::exchange(warned_failing_, true)) {
    TORCH_WARN(method, ": ", outcome.move.failure);
  }
  if (!outcome.move.hint.empty() && !std::exchange(has_hinted_, true)) {
    TORCH_WARN(method, ": ", outcome.move.hint);
  }
  if (outcome.has_overflowed) {
    return;
  }
  if (!unread_) {
    warn_of_status();
  } else if (unread_->is_finite.is_cpu() || !std::isnan(report_.gradient_norm)) {
    // The step has waited for its device already, if it has one.
    last_step();
  }
}

const StepReport& StepLog::last_step() {
  if (unread_) {
    unread_->fill(report_);
    unread_.reset();
    warn_of_status();
  }
  return report_;
}

void StepLog::warn_of_status() {
  if (report_.status == Status::Stalled && !std::exchange(warned_stalled_, true)) {
    TORCH_WARN(fmt::format(
        "{}: stalled at loss {:.9g} with gradient norm {:.3g}: no step lowers the loss, as at the "
        "limit of the precision.{} The parameters are unchanged; see last_step().",
        method_, report_.loss, report_.gradient_norm,
        is_narrow_ ? " In float64 it may go on." : ""));
  }
  if (report_.status == Status::NonFinite && !std::exchange(warned_non_finite_, true)) {
    TORCH_WARN(fmt::format(
        "{}: skipped a step, since the loss ({:.9g}), the gradient (norm {:.3g}) or the curvature "
        "is not finite. The parameters are unchanged; see last_step().",
        method_, report_.loss, report_.gradient_norm));
  }
}

}  // namespace cacute::detail
