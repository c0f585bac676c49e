#include "methods/step_size/step_size_rule.h"

#include <algorithm>
#include <functional>

#include "methods/step_size/evidence.h"

namespace cacute::detail {
namespace {

/// The look of the weights may be far off.
constexpr Confidence kInLook{5e-4, 0.5};
/// In a given `scale`, or under averaging in a model of a known kind. The average would lag behind
/// a slow start.
constexpr Confidence kInHint{0.022, 0.5};
/// Training has given the weights their right size, and they have much to lose. Such runs are
/// short.
constexpr Confidence kInTrained{0.04, 0.125};

/// An average takes out the noise of long steps, so it multiplies the guess for a new network by
/// this. A model that came trained has more to lose than to gain by them.
constexpr double kAveragedGuessOfNewNetwork = 2.5;
/// Adapters are guessed as new matrices are, which the model below them bears only under a
/// schedule. This is a linear schedule's mean.
constexpr double kAveragedGuessOfAdapters = 0.5;
/// No average takes the noise out of entries that the user edits after each step, so a layer of
/// those takes this share of its step.
constexpr double kShareUnderConstraint = 0.3;

double boldness_under_averaging(ModelKind kind) {
  if (kind == ModelKind::NewNetwork) {
    return kAveragedGuessOfNewNetwork;
  }
  return kind == ModelKind::Adapters ? kAveragedGuessOfAdapters : 1;
}

InitialLayer initial_form_of(const Layer& layer) {
  const StepRecord& record = layer.record;
  return {layer.shape, record.start_spread, record.start_offset, record.came_trained != 0};
}

/// Sets the trust of a layer that has none yet, unless it is to keep a step size from elsewhere.
void settle_trust(StepRecord& record, const AdamSettings& group, double first_trust) {
  const bool is_told = group.scale > 0 || group.pretrained;
  if (record.is_new() && record.proven_step == 0) {
    record.trust = group.scale > 0 ? kInHint.first_trust : first_trust;
    const bool comes_from_adamw = record.step > 0 && group.unit_lr > 0;
    if (comes_from_adamw && !is_told) {
      keep_step_size(record, group.unit_lr, group.averaging);
    }
  } else if (is_told && record.trust == 0) {
    record.trust = 1;
    record.proven_step = 0;
  }
}

/// A unit that was taken from the first `lr` never gives more than the whole step. That `lr` may
/// have begun a warm-up, to AdamW's rate or to a multiplier of 1.
double rate_of(const StepRecord& record, const AdamSettings& group) {
  if (!group.unit_lr_rises || group.unit_lr == 0 || record.peak_lr <= group.unit_lr) {
    return group.rate;
  }
  return rate_for(group.lr, record.peak_lr < kLeastMultiplier ? record.peak_lr : 1);
}

StepSize step_size_of(const Layer& layer, const LayerFigures& figures, const Guess& guess,
                      const AdamSettings& group) {
  const StepRecord& record = layer.record;
  const double ageing = ageing_at(record.step, group.averaging);
  const double warmth = record.step / std::max(record.step, group.warmup_steps);
  const double guessed = guess.step_size / ageing;
  const double rate = layer.rate * (1 - (1 - kShareUnderConstraint) * figures.constrained);
  const double found = rate * std::max(std::min(record.trust, warmth) * guessed,
                                       warmth * record.proven_step / ageing);
  const double ceiling = group.max_rate > 0 ? std::min(layer.rate, 1.0) * group.max_rate : found;
  return {std::min(found, ceiling), std::max(record.trust, record.proven_step / guess.step_size)};
}

}  // namespace

Guesses guess_step_sizes(const Layers& layers, const Layers& resting, const AdamGroups& groups) {
  std::vector<InitialLayer> model;
  model.reserve(layers.size() + resting.size());
  for (const Layer& layer : layers) {
    InitialLayer& own = model.emplace_back(initial_form_of(layer));
    own.came_trained = groups[layer.group].pretrained.value_or(own.came_trained);
    own.scale = groups[layer.group].scale;
  }
  for (const Layer& layer : resting) {
    if (!layer.record.is_new()) {
      model.push_back(initial_form_of(layer));
    }
  }
  const ModelKind kind = groups[0].averaging ? kind_of(model) : ModelKind::Other;
  const bool came_trained =
      std::any_of(model.begin(), model.end(), std::mem_fn(&InitialLayer::came_trained));
  // A run that was taken over is no fine-tuning, however trained its weights look by then.
  const bool was_taken_over = std::any_of(layers.begin(), layers.end(), [](const Layer& layer) {
    return layer.record.trust == 0 && layer.record.step > 0;
  });
  const Confidence if_new = kind == ModelKind::Other ? kInLook : kInHint;
  return {guesses_for(model, boldness_under_averaging(kind)),
          came_trained && !was_taken_over ? kInTrained : if_new};
}

std::vector<StepSize> choose_step_sizes(Layers& layers, const Figures& figures,
                                        const Guesses& guesses, const AdamGroups& groups) {
  weigh_evidence(layers, figures, guesses.by_layer, guesses.confidence.proven_share);
  std::vector<StepSize> sizes;
  sizes.reserve(layers.size());
  for (std::size_t i = 0; i < layers.size(); ++i) {
    StepRecord& record = layers[i].record;
    const AdamSettings& group = groups[layers[i].group];
    settle_trust(record, group, guesses.confidence.first_trust);
    ++record.step;
    record.peak_lr = std::max(record.peak_lr, group.lr);
    layers[i].rate = rate_of(record, group);
    sizes.push_back(step_size_of(layers[i], figures[i], guesses.by_layer[i], group));
  }
  return sizes;
}

}  // namespace cacute::detail
