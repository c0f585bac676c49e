#include "search/move.h"

#include "vectors/algebra.h"

namespace cacute::detail {

void DeviceDecision::fill(StepReport& report) const {
  const std::vector<double> values =
      read_all({is_finite, has_converged, has_moved, is_quadratic, step_size, curvature, loss,
                gradient_norm, cubic_coefficient});
  if (values[0] == 0) {
    report.status = Status::NonFinite;
  } else if (values[1] != 0) {
    report.status = Status::Converged;
  } else if (values[2] == 0) {
    report.status = Status::Stalled;
  } else {
    report.status = Status::Moved;
    report.regime = values[3] != 0 ? Regime::Quadratic : Regime::Cubic;
    report.step_size = values[4];
  }
  report.curvature = values[5];
  report.loss = values[6];
  report.gradient_norm = values[7];
  if (cubic_coefficient.defined()) {
    report.cubic_coefficient = values[8];
  }
}

}  // namespace cacute::detail
