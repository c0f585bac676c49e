#pragma once

#include <vector>

#include "methods/averaging/descent.h"
#include "search/directional_derivatives.h"
#include "tensors/slots.h"

namespace cacute::detail {

/// How many steps a parameter has taken. The step-size rule advances it.
inline constexpr NumberField kStepCount{"step", IfMissing::Refuse};

/// Which way each slot moves in one step. Its entries are of about the size of Adam's update, so
/// that a step size means what Adam's learning rate does. Each list has a number for each slot.
class Direction {
 public:
  virtual ~Direction() = default;

  /// Comes first, when the gradients are known to be finite and the step has been counted. It may
  /// change the slots' numbers, but not their tensors. `paces` are the step sizes to expect, which
  /// tell each slot's units. False if the gradients are too large for it.
  virtual bool prepare(const std::vector<double>& paces) = 0;

  /// What the direction would be without momentum, times weight / divisor. It writes no state.
  virtual DirectionByPack without_momentum(const std::vector<double>& weights,
                                           double divisor) const = 0;

  /// Moves the values as `descent` says, and updates the state tensors in the same pass.
  virtual void move(const Descent& descent) = 0;
  /// The state tensors that `move` writes, for a step that may have to be undone.
  virtual std::vector<Tensors> written_state() const = 0;
  /// Comes last, if the step has moved for good.
  virtual void finish() {}
};

}  // namespace cacute::detail
