#pragma once

#include <ATen/core/Tensor.h>
#include <cacute/report.h>

#include <functional>

#include "objectives/tensor_loss.h"
#include "tensors/slots.h"

namespace cacute::detail {

/// A direction d over the slots. It is made pack by pack, so that it need not all be in memory.
/// Its tensors are real, and have at least float32.
using DirectionByPack = std::function<Tensors(const Pack&)>;

/// The slope and curvature along d of the loss with its decay. The scalars are on the slots' home
/// device.
struct DirectionalDerivatives {
  /// ⟨g, d⟩ and ⟨d, Bd⟩ of one and the same loss: the closure's own, without what was accumulated
  /// before it, and before clipping.
  at::Tensor slope;
  at::Tensor curvature;
  /// ‖d‖².
  at::Tensor square_length;
  CurvatureSource source = CurvatureSource::None;
};

/// Measures at the point of the loss's first evaluation, and leaves the parameters there.
DirectionalDerivatives measure_derivatives(TensorLoss& loss, const ParameterVector& parameters,
                                           const Slots& slots, const DirectionByPack& direction);

}  // namespace cacute::detail
