#pragma once

#include <vector>

#include "methods/averaging/descent.h"
#include "tensors/slots.h"

namespace cacute::detail {

/// One slot's numbers for one step. With g its gradient, and m and v its moments:
///
///     m ← β₁m + (1 − β₁)g     v ← β₂v + (1 − β₂)g²     step = gain·m / (√v + eps)
struct AdamScalars {
  double beta1 = 0;
  double beta2 = 0;
  double eps = 0;
  double gain = 0;
};

/// The state tensors, with one in each list for each slot.
struct AdamTensors {
  Tensors means;
  Tensors mean_squares;
};

/// An orthogonal change of some slots' coordinates, in which their moments are kept.
class Rotation {
 public:
  virtual ~Rotation() = default;

  virtual bool turns(std::size_t slot) const = 0;
  /// These take a tensor for each slot of the pack, and return as it is one that is not turned.
  virtual Tensors forward(const Pack& pack, Tensors tensors) const = 0;
  virtual Tensors backward(const Pack& pack, Tensors tensors) const = 0;
  /// Gets the gradients that a move follows, in these coordinates.
  virtual void observe(const Pack& pack, const Tensors& gradients) = 0;
};

/// Adam's arithmetic. On the host it is one pass in place, since the passes are most of a step
/// where the gradient is cheap. Devices, and slots that are turned, get multi-tensor operations.
class AdamKernels {
 public:
  /// `rotation` may be null.
  AdamKernels(const Slots& slots, const AdamTensors& tensors, Rotation* rotation)
      : slots_(slots), tensors_(tensors), rotation_(rotation) {}

  /// gain·g / (√v + eps), with v as `update` would leave it. Nothing is written.
  Tensors scaled_gradients(const Pack& pack, const std::vector<AdamScalars>& scalars) const;
  void update(const std::vector<AdamScalars>& scalars, const Descent& descent) const;

 private:
  bool suits_plain_loop(std::size_t slot) const;
  Tensors turned_gradients(const Pack& pack) const;
  void update_pack(const Pack& pack, const std::vector<AdamScalars>& scalars,
                   const Descent& descent) const;

  const Slots& slots_;
  const AdamTensors& tensors_;
  Rotation* rotation_;
};

}  // namespace cacute::detail
