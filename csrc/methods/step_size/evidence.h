#pragma once

// The check of the guess. Each gradient says whether the way from the start has lowered the loss:
// it has if ⟨g, x₀ − x⟩ > 0. A guess is trusted step by step unless most batches say no, and is
// exceeded only by a distance to which nearly all say yes. docs/step-size.md states the rule.

#include <string>
#include <vector>

#include "methods/step_size/guess.h"
#include "methods/step_size/layer.h"

namespace cacute::detail {

/// The indices of the layers whose values have jumped since the last step, further than a step or a
/// mild edit takes them. If they hold most of the entries, it is all layers.
std::vector<std::size_t> replaced_from_outside(const Layers& layers, const Figures& figures,
                                               const std::vector<Guess>& guesses);

/// Adds this step's gradients to the layers' records. A step size is at least `proven_share` of a
/// proven distance.
void weigh_evidence(Layers& layers, const Figures& figures, const std::vector<Guess>& guesses,
                    double proven_share);

/// What a step size is divided by at this step, since longer runs want lower rates. An averaged run
/// has no schedule to help with that.
double ageing_at(double step, bool is_averaged);
/// Gives a layer this step size for its next step, and from then on, in place of its guess.
void keep_step_size(StepRecord& record, double step_size, bool is_averaged);
/// Only while it is young can a distance prove a longer step.
bool is_young(const StepRecord& record);
void end_youth(StepRecord& record);

/// What a layer of this size takes of its group's decoupled decay.
double decay_at_size(double group_decay, double size);
/// What a step adds to a layer of this size, for each unit of its step size.
double move_over_step_size(double group_decay, double size);

/// What to tell the user if the run is plainly failing. Otherwise it is empty.
std::string sign_of_failure(const Layers& layers, const std::vector<Guess>& guesses);

}  // namespace cacute::detail
