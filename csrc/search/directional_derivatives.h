#pragma once

#include <ATen/core/Tensor.h>
#include <cacute/report.h>

#include <cstdint>
#include <functional>

#include "objectives/tensor_loss.h"
#include "tensors/parameter_views.h"

namespace cacute::detail {

/// A direction d over the views. It is made pack by pack, so that it need not all be in memory.
/// Its tensors are real, and have at least float32.
using DirectionByPack = std::function<Tensors(const Pack&)>;

/// The slope and curvature along d of the loss with its decay. The scalars are on the views' home
/// device.
struct DirectionalDerivatives {
  /// ⟨g, d⟩ and ⟨d, Bd⟩ of one and the same loss: the closure's own, without what was accumulated
  /// before it, and before clipping.
  at::Tensor slope;
  at::Tensor curvature;
  CurvatureSource source = CurvatureSource::None;
};

/// How far away a difference of gradients probes.
enum class Probing : std::uint8_t {
  /// For the least error on a smooth loss.
  Balanced,
  /// Nearer if the precision allows. In float32, a pretrained model's gradient has stopped growing
  /// well within the balanced distance, and the curvature comes out a hundred times too low.
  Near,
};

/// Measures at the point of the loss's first evaluation, and leaves the parameters there.
DirectionalDerivatives measure_derivatives(TensorLoss& loss, const ParameterVector& parameters,
                                           const ParameterViews& views,
                                           const DirectionByPack& direction, Probing probing);

}  // namespace cacute::detail
