#pragma once

#include <ATen/core/Tensor.h>

#include "drivers/mini_batch_step.h"

namespace cacute::detail {

/// CaCuSGD's two constants where the user gives no cubic coefficient, as scalars on the device.
struct MeasuredConstants {
  /// The paper's L̂ and Ĥ.
  at::Tensor curvature;
  at::Tensor cubic_coefficient;
  /// With this one.
  at::Tensor steps;
};

/// The method's vector of this name, or else zeros, in the dtype and on the device of `like`.
at::Tensor kept_series(MiniBatchStep& step, const char* name, std::int64_t length,
                       const at::Tensor& like);

/// Adds this batch's curvature along its gradient to the method's averages, if the step `moves`.
MeasuredConstants measure_constants(MiniBatchStep& step, const DeviceDecision& decision,
                                    const at::Tensor& moves);

}  // namespace cacute::detail
