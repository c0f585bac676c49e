#include "methods/stages/decide.h"

#include <algorithm>

#include "methods/step_size/evidence.h"

namespace cacute::detail {

Plan decide(Figures figures, Layers& layers, const Layers& resting, const AdamGroups& groups) {
  Plan plan;
  const Guesses guesses = guess_step_sizes(layers, resting, groups);
  plan.replaced = replaced_from_outside(layers, figures, guesses.by_layer);
  if (!plan.replaced.empty()) {
    return plan;
  }
  const std::vector<GradientPlan> gradients = limit_gradients(layers, figures, groups);
  const std::vector<StepSize> step_sizes = choose_step_sizes(layers, figures, guesses, groups);
  const std::vector<AveragePlan> averages = groups[0].averaging
                                                ? plan_averages(layers, figures, groups)
                                                : std::vector<AveragePlan>(layers.size());
  plan.layers.reserve(layers.size());
  for (std::size_t i = 0; i < layers.size(); ++i) {
    const double decay = decay_at_size(groups[layers[i].group].decay, layers[i].record.size);
    plan.layers.push_back({step_sizes[i], decay, gradients[i], averages[i]});
  }
  plan.failure = sign_of_failure(layers, guesses.by_layer);
  return plan;
}

void note_move(const Plan& plan, double fraction, Layers& layers, const AdamGroups& groups,
               StepReport& report) {
  report.regime = Regime::Gradient;
  report.step_size = 0;
  report.effective_rates.assign(groups.size(), 0);
  report.measured_factors.assign(groups.size(), 0);
  std::vector<double> entries_so_far(groups.size());
  for (std::size_t i = 0; i < layers.size(); ++i) {
    Layer& layer = layers[i];
    const AdamSettings& group = groups[layer.group];
    const LayerPlan done = plan.layers[i].shortened_to(fraction);
    const double step_size = done.step_size.taken;
    layer.record.last_move = step_size * move_over_step_size(group.decay, layer.record.size);
    layer.record.lr_sum += layer.rate;

    const auto entries = static_cast<double>(layer.entries);
    const double weight = entries / (entries_so_far[layer.group] += entries);
    const auto add_to_mean = [&](std::vector<double>& means, double figure) {
      means[layer.group] += (figure - means[layer.group]) * weight;
    };
    add_to_mean(report.effective_rates, step_size);
    add_to_mean(report.measured_factors, done.step_size.measured_factor);
    report.step_size = std::max(report.step_size, step_size);
  }
}

}  // namespace cacute::detail
