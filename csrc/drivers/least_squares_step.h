#pragma once

#include "jacobians/closure_residuals.h"
#include "optimizer/state.h"
#include "search/move.h"
#include "vectors/box.h"
#include "vectors/group_weights.h"

namespace cacute::detail {

/// One step, as a method whose closure returns residuals sees it.
struct LeastSquaresStep {
  ClosureResiduals::Context closures;
  Box box;
  GroupWeights learning_rates;
  GroupWeights weight_decays;
  State& state;
  /// The start, within the bounds.
  at::Tensor x;

  /// The method sets these, for the start and without weight decay. The gradient may stay
  /// undefined.
  at::Tensor loss = {};
  at::Tensor gradient = {};
};

}  // namespace cacute::detail
