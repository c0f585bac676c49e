#pragma once

// Schedule-Free's averaging (Defazio and others, arXiv:2405.15682), which takes a schedule's place.
// kernels/formulas.h has the arithmetic, and docs/averaging.md states the rule.

#include <vector>

#include "kernels/formulas.h"
#include "methods/step_size/adam_settings.h"
#include "methods/step_size/layer.h"

namespace cacute::detail {

struct AveragePlan {
  /// What is left of the gap between the values and their average, before the step.
  double keep = 0;
  /// How far the average then follows the point that the steps move.
  double share = 1;
  kernels::GapOverLead gap;
};

/// As the last step left it.
double gap_over_lead(const AverageRecord& record);

/// For a step that has been counted.
std::vector<AveragePlan> plan_averages(Layers& layers, const Figures& figures,
                                       const AdamGroups& groups);

}  // namespace cacute::detail
