#include "methods/mini_batch/adam_direction.h"

#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>

#include "methods/stages/row_updates.h"
#include "passes/table_rows.h"

namespace cacute::detail {

StateLayout AdamDirection::state_layout() {
  return {{}, {&kGradientMean, &kGradientMeanSquare}};
}

void AdamDirection::prepare(const Plan& plan) {
  moments_ = {step_.views().state(kGradientMean), step_.views().state(kGradientMeanSquare)};
  plans_.resize(plan.layers.size());
  std::transform(plan.layers.begin(), plan.layers.end(), plans_.begin(),
                 std::mem_fn(&LayerPlan::gradient));
}

void AdamDirection::move(std::vector<Operands> operands, const std::vector<double>& step_sizes) {
  const ParameterViews& views = step_.views();
  for (std::size_t i = 0; i < views.size(); ++i) {
    const double beta1 = groups_[views[i].group].beta1;
    const double beta2 = groups_[views[i].group].beta2;
    // The moving averages started at zero, and the gain undoes their bias.
    const double age = age_of(views[i]);
    const double gain =
        step_sizes[i] * std::sqrt(1 - std::pow(beta2, age)) / (1 - std::pow(beta1, age));
    operands[i].mean = moments_.means[i];
    operands[i].mean_square = moments_.mean_squares[i];
    operands[i].adam = {beta1, 1 - beta1, beta2, 1 - beta2, plans_[i].eps, gain, plans_[i].weight};
    if (const double factor = plans_[i].carry; factor != 1) {
      moments_.means[i].mul_(factor);
      // The factor's square may be out of range.
      moments_.mean_squares[i].mul_(factor).mul_(factor);
    }
  }
  const std::vector<bool> has_moved = move_rotated(operands);
  std::vector<Operands> others;
  others.reserve(views.size());
  for (std::size_t i = 0; i < views.size(); ++i) {
    if (views[i].named_rows.defined()) {
      update_rows(operands[i], views[i].named_rows, row_gaps_of(views[i]));
    } else if (!has_moved[i]) {
      others.push_back(std::move(operands[i]));
    }
  }
  run(Pass::AdamUpdate, others);
}

}  // namespace cacute::detail
