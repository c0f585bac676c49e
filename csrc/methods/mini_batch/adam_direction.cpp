#include "methods/mini_batch/adam_direction.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "methods/stages/row_updates.h"
#include "passes/table_rows.h"

namespace cacute::detail {
namespace {

bool is_float64(const ParameterView& view) {
  return view.value.scalar_type() == at::kDouble;
}

/// The mean square of all gradients, for each layer. One in large units has a small gradient and
/// takes long steps, so for it the others' gradients are converted by the ratio of the step sizes.
std::vector<double> overall_mean_squares(const Figures& figures, const Plan& plan, double entries) {
  double longest = 0;
  for (const LayerPlan& layer : plan.layers) {
    longest = std::max(longest, layer.step_size.longest);
  }
  const auto square_ratio = [&](std::size_t i) {
    return std::pow(plan.layers[i].step_size.longest / longest, 2);
  };
  double plain = 0;
  double at_longest = 0;
  for (std::size_t i = 0; i < figures.size(); ++i) {
    plain += figures[i].gradient_square / entries;
    at_longest += figures[i].gradient_square * square_ratio(i) / entries;
  }
  std::vector<double> mean_squares(figures.size());
  for (std::size_t i = 0; i < figures.size(); ++i) {
    mean_squares[i] = std::min(plain, at_longest / square_ratio(i));
  }
  return mean_squares;
}

}  // namespace

StateLayout AdamDirection::state_layout() {
  return {{}, {&kOverallMeanSquare}, {&kGradientMean, &kGradientMeanSquare}};
}

bool AdamDirection::prepare(const Figures& figures, const Plan& plan) {
  ParameterViews& views = step_.views();
  // A square that overflowed would freeze its parameter for good.
  const double largest = std::all_of(views.begin(), views.end(), is_float64)
                             ? std::numeric_limits<double>::max()
                             : std::numeric_limits<float>::max();
  if (step_.gradient_norm() > std::sqrt(largest)) {
    return false;
  }
  moments_ = {views.state(kGradientMean), views.state(kGradientMeanSquare)};

  const std::vector<double> mean_squares =
      overall_mean_squares(figures, plan, static_cast<double>(views.entries()));
  epsilons_.resize(views.size());
  for (std::size_t i = 0; i < views.size(); ++i) {
    const AdamSettings& group = groups_[views[i].group];
    double& overall = views[i].state[kOverallMeanSquare];
    overall = group.beta2 * overall + (1 - group.beta2) * mean_squares[i];
    // Below this, squares underflow, and the root no longer bounds the mean.
    const double least = is_float64(views[i]) ? 1e-150 : 1e-19;
    epsilons_[i] = std::max(group.eps * std::sqrt(overall), least);
  }
  return true;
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
    operands[i].adam = {beta1, 1 - beta1, beta2, 1 - beta2, epsilons_[i], gain};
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
