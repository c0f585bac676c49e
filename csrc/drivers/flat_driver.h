#pragma once

#include "optimizer/driver.h"

namespace cacute::detail {

/// What the drivers share whose methods move the parameters as one vector. A method works on a
/// draft of its state, which is kept only if the step moves.
class FlatDriver : public Driver {
 protected:
  /// When parameters have joined or left, only the state's numbers still hold.
  State draft_for(const ParameterVector& parameters) const;
  /// Writes the move, and keeps the draft if there is one.
  void settle(const Move& move, State draft, ParameterVector& parameters,
              const at::Tensor& unmoved);
  /// Whether a step takes several iterations, and so may end far from its start.
  bool iterates() const;
};

}  // namespace cacute::detail
