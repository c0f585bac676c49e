#pragma once

#include <ATen/core/Tensor.h>
#include <cacute/report.h>

#include <optional>
#include <string>
#include <utility>

namespace cacute::detail {

/// A decision that was taken on the device, as scalars that have not been read.
struct DeviceDecision {
  at::Tensor is_finite;
  at::Tensor has_converged;
  at::Tensor is_quadratic;
  at::Tensor step_size;
  at::Tensor curvature;
  at::Tensor has_moved;
  at::Tensor loss;
  at::Tensor gradient_norm;
  /// Undefined if the host knows it.
  at::Tensor cubic_coefficient;

  /// Reads the scalars into the report, in one transfer.
  void fill(StepReport& report) const;
};

/// What a method decided. The optimizer applies it.
struct Move {
  static Move stop(Status status) {
    Move move;
    move.report.status = status;
    return move;
  }

  static Move to(at::Tensor x, Regime regime, double step_size) {
    Move move;
    move.x = std::move(x);
    move.report.regime = regime;
    move.report.step_size = step_size;
    return move;
  }

  bool moved() const { return report.status == Status::Moved; }

  /// Undefined after a step in place.
  at::Tensor x;
  /// The optimizer adds the figures of the start, and the counts.
  StepReport report;
  /// Where this is set, it overrules `report`.
  std::optional<DeviceDecision> on_device;
  /// If the run is plainly failing: how, and what to set. The optimizer warns of it once.
  std::string failure;
  /// The same for an option that would serve the user better.
  std::string hint;
};

}  // namespace cacute::detail
