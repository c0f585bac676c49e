#pragma once

#include <ATen/core/Tensor.h>

#include "optimizer/in_place_step.h"

namespace cacute::detail {

/// CaCuSGD's two constants where the user gives no cubic coefficient, as scalars on the device.
struct MeasuredConstants {
  /// The paper's 1/L̂ and Ĥ.
  at::Tensor rate;
  at::Tensor cubic_coefficient;
  /// The share of a step at the measured rate that the warm-up allows.
  at::Tensor warmth;
};

/// Adds this batch's curvature along its gradient to the method's averages, if the step `moves`.
MeasuredConstants measure_constants(InPlaceStep& step, const DeviceDecision& decision,
                                    const at::Tensor& moves);

}  // namespace cacute::detail
