#pragma once

// CaCuSGD's measured rate under momentum. docs/mini-batch.md states the rule. Its numbers are
// scalars on the device, which are never read.

#include <ATen/core/Tensor.h>

#include "drivers/mini_batch_step.h"
#include "kernels/formulas.h"

namespace cacute::detail {

using SgdScalars = kernels::MomentumScalars<at::Tensor>;

class GrowingMomentum {
 public:
  /// `cubic` is the step size of the paper's cubic step.
  GrowingMomentum(MiniBatchStep& step, const at::Tensor& curvature, const at::Tensor& cubic);

  /// Whether the curvature sets the rate, and not the cubic step.
  const at::Tensor& is_quadratic() const { return is_quadratic_; }
  /// For a group that starts at this momentum, and whose `lr` multiplies its step by `lr_factor`.
  SgdScalars scalars_for(double momentum, double lr_factor) const;
  /// Counts a step that `moves`, whose gradient had this inner product with the velocity.
  void conclude(const at::Tensor& moves, const at::Tensor& alignment, double lr_factor);

 private:
  MiniBatchStep& step_;
  at::Tensor before_;
  at::Tensor steps_;
  at::Tensor is_young_;
  at::Tensor is_quadratic_;
  at::Tensor rate_;
};

}  // namespace cacute::detail
