#pragma once

// The second stage of a step, which has only numbers.

#include <cacute/report.h>

#include <string>
#include <vector>

#include "methods/averaging/averaging.h"
#include "methods/step_size/loudness.h"
#include "methods/step_size/step_size_rule.h"

namespace cacute::detail {

struct LayerPlan {
  StepSize step_size;
  /// The share of the values that the weight decay takes, for each unit of the step size.
  double decay = 0;
  GradientPlan gradient;
  AveragePlan average;

  /// For a step that `stay_finite` has shortened. The pull of the lead is part of the move, and
  /// must shrink with it.
  LayerPlan shortened_to(double fraction) const {
    LayerPlan plan = *this;
    plan.step_size.taken *= fraction;
    plan.average.share *= average.share == 1 ? 1 : fraction;
    kernels::GapOverLead& gap = plan.average.gap;
    gap.after += (1 - fraction) * (gap.before - gap.after);
    return plan;
  }
};

struct Plan {
  /// The layers whose values were replaced from outside. If there are any, nothing is decided until
  /// they have started anew.
  std::vector<std::size_t> replaced;
  std::vector<LayerPlan> layers;
  /// If the run is plainly failing: how, and what to set.
  std::string failure;
};

/// It adds the step to the layers' records, unless some were replaced.
Plan decide(Figures figures, Layers& layers, const Layers& resting, const AdamGroups& groups);

/// Notes in the records that this fraction of the plan was carried out, and reports it.
void note_move(const Plan& plan, double fraction, Layers& layers, const AdamGroups& groups,
               StepReport& report);

}  // namespace cacute::detail
