#pragma once

#include <vector>

#include "tensors/slots.h"

namespace cacute::detail {

/// One slot's numbers for one step. With g its gradient, m and v its moments and x its value:
///
///     m ← β₁m + (1 − β₁)g     v ← β₂v + (1 − β₂)g²     x ← shrink·x − gain·m / (√v + eps)
struct AdamScalars {
  double beta1 = 0;
  double beta2 = 0;
  double eps = 0;
  double gain = 0;
  double shrink = 1;
};

/// The state tensors, with one in each list for each slot.
struct AdamTensors {
  Tensors means;
  Tensors mean_squares;
  Tensors remainders;
};

/// Adam's arithmetic. On the host it is one pass in place, since the passes are most of a step
/// where the gradient is cheap. Devices get multi-tensor operations.
class AdamKernels {
 public:
  AdamKernels(const Slots& slots, const AdamTensors& tensors) : slots_(slots), tensors_(tensors) {}

  /// gain·g / (√v + eps), with v as `update` would leave it. Nothing is written.
  Tensors scaled_gradients(const Pack& pack, const std::vector<AdamScalars>& scalars) const;
  void update(const std::vector<AdamScalars>& scalars) const;

 private:
  void update_on_device(const Pack& pack, const std::vector<AdamScalars>& scalars) const;

  const Slots& slots_;
  const AdamTensors& tensors_;
};

}  // namespace cacute::detail
