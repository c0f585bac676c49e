#pragma once

// Keeps one batch from spoiling the later steps, and one tensor from spoiling the others.
// docs/mini-batch.md states the rules.

#include <vector>

#include "methods/step_size/adam_settings.h"
#include "methods/step_size/layer.h"

namespace cacute::detail {

/// How a gradient enters the moments, and any other statistics of the direction.
struct GradientPlan {
  /// What the gradient is multiplied by.
  double weight = 1;
  /// What the earlier ones are multiplied by first. It is seldom other than 1.
  double carry = 1;
  /// Adam's ε, in the units of the moments.
  double eps = 0;
};

/// Adds this step's gradients to the records, before the step is counted. A gradient that is far
/// larger than usual is cut down, in the figures too. It also sets their `loudness`.
std::vector<GradientPlan> limit_gradients(Layers& layers, Figures& figures,
                                          const AdamGroups& groups);

/// What a gradient of 1 is in the moments.
inline double moment_factor_of(const GradientRecord& record) {
  return record.moment_factor > 0 ? record.moment_factor : 1;
}

/// For each layer, the sum of a figure over all layers. One that is far louder than most has little
/// say in the others' sums.
std::vector<double> overall(double LayerFigures::*figure, const Figures& figures);

}  // namespace cacute::detail
