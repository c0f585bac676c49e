#pragma once

// How far each layer moves in one step, along any direction. Its step size is guessed from the
// weights, and the gradients decide what it really takes.

#include <vector>

#include "methods/step_size/adam_settings.h"
#include "methods/step_size/guess.h"
#include "methods/step_size/layer.h"

namespace cacute::detail {

/// How much a guess counts against the gradients.
struct Confidence {
  double first_trust = 0;
  /// A step size is at least this share of a proven distance.
  double proven_share = 0;
};

struct Guesses {
  std::vector<Guess> by_layer;
  Confidence confidence;
};

/// `resting` are the model's layers that a wrapper steps in another call.
Guesses guess_step_sizes(const Layers& layers, const Layers& resting, const AdamGroups& groups);

struct StepSize {
  /// With the `lr` and the warm-up.
  double taken = 0;
  /// What the gradients have made of the guess.
  double measured_factor = 0;
};

/// Weighs this step's evidence, counts the step, and sets the layers' rates.
std::vector<StepSize> choose_step_sizes(Layers& layers, const Figures& figures,
                                        const Guesses& guesses, const AdamGroups& groups);

}  // namespace cacute::detail
