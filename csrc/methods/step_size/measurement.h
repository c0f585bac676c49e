#pragma once

// The check of the guess. Each gradient says whether the way from the start has lowered the loss:
// it has if ⟨g, x₀ − x⟩ > 0. A guess is trusted step by step unless most batches say no, and is
// exceeded only by a distance to which nearly all say yes. docs/step-size.md states the rule.

#include <string>
#include <vector>

#include "methods/step_size/layer_caps.h"
#include "tensors/samples.h"
#include "tensors/slots.h"

namespace cacute::detail {

/// The root mean square of the entries at the last step. In format version 2, their largest.
inline constexpr NumberField kSize{"size"};

StateLayout measurement_layout();

/// Whether a step has weighed any evidence on the slot.
bool is_measured(const Slot& slot);

/// Those of the slots with a start whose values have jumped since the last step, further than a
/// step or a mild edit takes them. If they hold most of the entries, it is all slots.
std::vector<bool> replaced_from_outside(const Slots& slots, const std::vector<bool>& had_start,
                                        const std::vector<Guess>& guesses,
                                        const Displacements& displacements);

/// Adds this step's gradients to the evidence. `is_informed` tells, for each slot, whether its
/// guess rests on more than the look of random weights.
void weigh_evidence(Slots& slots, const std::vector<Guess>& guesses,
                    const std::vector<bool>& is_informed, const Displacements& displacements);
void note_move(Slot& slot, double step_size, double decay);
/// What `note_move` was last given, from a stored state and the decay of its group. 0 if unknown.
double last_step_size(const ParameterState& state, double group_decay);
/// What a slot of this size takes of its group's decoupled decay.
double decay_at_size(double group_decay, double size);

/// The share of its guess that the slot may take, at most 1.
double trust_in(const Slot& slot);
/// The step size that the slot takes whatever its guess.
double proven_step(const Slot& slot);
/// What both are divided by at the slot's present step, since longer runs want lower rates. An
/// averaged run has no schedule to help with that.
double ageing_of(const Slot& slot, bool is_averaged);

/// Gives a slot this step size for its next step, and from then on, in place of its guess.
void keep_pace(Slot& slot, double step_size, bool is_averaged = false);
/// Lets such a slot take its guess after all.
void give_up_kept_pace(Slot& slot);

/// What to tell the user if the run is plainly failing. Otherwise it is empty.
std::string sign_of_failure(const Slots& slots, const std::vector<Guess>& guesses);

}  // namespace cacute::detail
