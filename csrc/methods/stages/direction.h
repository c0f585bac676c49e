#pragma once

#include <vector>

#include "methods/stages/decide.h"
#include "passes/passes.h"

namespace cacute::detail {

/// Which way each view moves in one step. Its entries are of about the size of Adam's update, so
/// that a step size means what Adam's learning rate does. Each list has an item for each view.
class Direction {
 public:
  virtual ~Direction() = default;

  /// Comes first, when the gradients are known to be finite and the step has been counted. It may
  /// change the views' numbers, but not their tensors.
  virtual void prepare(const Plan& plan) = 0;

  /// Moves the values, and updates its state tensors in the same pass. The operands have the
  /// gradient, and all that `Pass::Descend` needs but the steps in `packed`.
  virtual void move(std::vector<Operands> operands, const std::vector<double>& step_sizes) = 0;
  /// The state tensors that `move` writes, for a step that may have to be undone.
  virtual std::vector<Tensors> written_state() const = 0;
};

}  // namespace cacute::detail
