#include "methods/step_size/measurement.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "base/median.h"
#include "methods/step_size/direction.h"
#include "methods/step_size/layer_records.h"
#include "tensors/slot_sets.h"

namespace cacute::detail {
namespace {

// docs/step-size.md tells how these were picked, and how much each matters.

/// The trust in a guess at first. An informed guess starts at its root. Its square is the least,
/// and no proof takes a step further than 1 over that times the guess, since a loss with no lower
/// bound would soon overflow the weights.
constexpr double kFirstTrust = 5e-4;
constexpr double kLeastTrust = kFirstTrust * kFirstTrust;
/// The averages cover about the last of so many equal parts of a run.
constexpr double kPartsOfRun = 8;
/// Trust falls while the agreement is below minus this. Noise has an agreement of 0, and must not
/// count against a guess: the gradients of networks with BatchNorm are often little else.
constexpr double kBenefitOfDoubt = 0.6;
/// How fast the logarithm of the trust moves, for each whole turnover of the averages.
constexpr double kTrustRate = 0.6;
/// A distance is proven by this power of the agreement, which noise leaves near 0.
constexpr double kPowerOfAgreement = 4;
/// The step size is at least this share of the proven distance.
constexpr double kProvenShare = 0.5;
/// A tensor of a network that gets so many times ahead of the median matrix is slowed as much.
/// Otherwise the gain before a softmax races away once every prediction is right.
constexpr double kMostLead = 8;
/// Distances count as proof for so many steps. Where classes are separable the weights grow for
/// ever, and steps would feed on that. Later, steps fall as the cube root of their count.
constexpr double kStepsOfYouth = 200;
/// Values were replaced if they jumped by so many steps and by their size over this.
constexpr double kJump = 4;
/// The decay pulls no harder than on entries of this size. Far from the origin, it would outweigh
/// every gradient.
constexpr double kLargestDecayedSize = 25;

/// The moving averages of the positive and the negative parts of ⟨g, x₀ − x⟩.
struct Tally {
  NumberField gain;
  NumberField harm;

  void add(Slot& slot, double term, double weight) const {
    slot.state[gain] += weight * (std::max(term, 0.0) - slot.state[gain]);
    slot.state[harm] += weight * (std::max(-term, 0.0) - slot.state[harm]);
  }
  /// From −1, if all batches find harm, to 1.
  double agreement(const Slot& slot) const {
    const double total = slot.state[gain] + slot.state[harm];
    return total > 0 ? (slot.state[gain] - slot.state[harm]) / total : 0;
  }
};

constexpr Tally kOwn{{"gain"}, {"harm"}};
constexpr Tally kOverall{{"overall_gain"}, {"overall_harm"}};
constexpr NumberField kMeasuredSteps{"measured_steps"};
/// 0 in a slot that keeps the pace of AdamW, or of an earlier release.
constexpr NumberField kTrust{"trust"};
constexpr NumberField kProvenStep{"proven_step"};
/// The root mean square of x − x₀ at the last step, and the scale of what that step then added.
constexpr NumberField kDistance{"distance"};
constexpr NumberField kLastMove{"last_move"};

double ageing_at(double step, bool is_averaged) {
  return is_averaged ? std::sqrt(1 + step / kStepsOfYouth) : std::cbrt(1 + step / kStepsOfYouth);
}

bool has_jumped(const Slot& slot, const Guess& guess, double distance, double size) {
  const SlotState& last = slot.state;
  if (guess.size == 0) {
    return false;
  }
  const double jump = std::max(std::abs(distance - last[kDistance]), std::abs(size - last[kSize]));
  return jump > kJump * last[kLastMove] && kJump * jump > std::max(guess.size, last[kDistance]);
}

void move_trust(Slot& slot, double weight) {
  double& trust = slot.state[kTrust];
  const double vote = std::min(kOverall.agreement(slot) + kBenefitOfDoubt, 1.0);
  if (trust > 0) {
    trust = std::clamp(trust * std::exp(kTrustRate * weight * vote), kLeastTrust, 1.0);
  }
}

/// The median of the matrices' longest step sizes, or 0 if there is no matrix.
double usual_pace(const Slots& slots, const std::vector<Guess>& guesses) {
  std::vector<double> paces;
  for (std::size_t i = 0; i < slots.size(); ++i) {
    if (is_matrix(slots[i].real_shape)) {
      paces.push_back(std::max(guesses[i].cap, slots[i].state[kProvenStep]));
    }
  }
  return paces.empty() ? 0 : median_of(paces);
}

void extend_proof(Slot& slot, const Guess& guess, double usual) {
  const double agreement = std::max(kOwn.agreement(slot), 0.0);
  double proven = kProvenShare * slot.state[kDistance] * std::pow(agreement, kPowerOfAgreement);
  if (is_matrix(slot.real_shape) || guess.size == 0) {
    proven = std::min(proven, std::max(kMostLead * std::max(guess.cap, usual), proven / kMostLead));
  }
  double& step = slot.state[kProvenStep];
  step = std::max(step, std::min(proven, guess.cap / kLeastTrust));
}

}  // namespace

StateLayout measurement_layout() {
  return {{},
          {&kSize, &kOwn.gain, &kOwn.harm, &kOverall.gain, &kOverall.harm, &kMeasuredSteps, &kTrust,
           &kProvenStep, &kDistance, &kLastMove},
          {}};
}

bool is_measured(const Slot& slot) {
  return slot.state[kMeasuredSteps] > 0;
}

std::vector<bool> replaced_from_outside(const Slots& slots, const std::vector<bool>& had_start,
                                        const std::vector<Guess>& guesses,
                                        const Displacements& displacements) {
  std::vector<bool> replaced(slots.size());
  for (std::size_t i = 0; i < slots.size(); ++i) {
    replaced[i] = had_start[i] &&
                  has_jumped(slots[i], guesses[i], std::sqrt(displacements.square_distances[i]),
                             std::sqrt(displacements.square_sizes[i]));
  }
  if (holds_most(slots, [&](std::size_t i) { return replaced[i]; })) {
    replaced.assign(slots.size(), true);
  }
  return replaced;
}

void weigh_evidence(Slots& slots, const std::vector<Guess>& guesses,
                    const std::vector<bool>& is_informed, const Displacements& displacements) {
  const double overall =
      std::accumulate(displacements.gains.begin(), displacements.gains.end(), 0.0);
  const double usual = usual_pace(slots, guesses);
  for (std::size_t i = 0; i < slots.size(); ++i) {
    Slot& slot = slots[i];
    const double steps_before = slot.state[kMeasuredSteps]++;
    if (is_new(slot)) {
      slot.state[kTrust] = is_informed[i] ? std::sqrt(kFirstTrust) : kFirstTrust;
    }
    const double distance = std::sqrt(displacements.square_distances[i]);
    const double size = std::sqrt(displacements.square_sizes[i]);
    // Values near the largest number say nothing.
    if (!std::isfinite(overall + distance + size)) {
      continue;
    }
    slot.state[kDistance] = distance;
    slot.state[kSize] = size;
    if (steps_before == 0) {
      continue;
    }
    const double weight = kPartsOfRun / (kPartsOfRun + steps_before);
    kOwn.add(slot, displacements.gains[i], weight);
    kOverall.add(slot, overall, weight);
    move_trust(slot, weight);
    if (slot.state[kLrSum] < kStepsOfYouth) {
      extend_proof(slot, guesses[i], usual);
    }
  }
}

void note_move(Slot& slot, double step_size, double decay) {
  slot.state[kLastMove] = step_size * (1 + decay * slot.state[kSize]);
}

double last_step_size(const ParameterState& state, double group_decay) {
  const double size = number_in(state, kSize);
  return number_in(state, kLastMove) / (1 + decay_at_size(group_decay, size) * size);
}

double decay_at_size(double group_decay, double size) {
  return group_decay / std::max(size / kLargestDecayedSize, 1.0);
}

double trust_in(const Slot& slot) {
  return slot.state[kTrust];
}

double proven_step(const Slot& slot) {
  return slot.state[kProvenStep];
}

double ageing_of(const Slot& slot, bool is_averaged) {
  return ageing_at(slot.state[kStepCount], is_averaged);
}

void keep_pace(Slot& slot, double step_size, bool is_averaged) {
  slot.state[kTrust] = 0;
  slot.state[kProvenStep] = step_size * ageing_at(slot.state[kStepCount] + 1, is_averaged);
}

void give_up_kept_pace(Slot& slot) {
  if (slot.state[kTrust] == 0) {
    slot.state[kTrust] = 1;
    slot.state[kProvenStep] = 0;
  }
}

std::string sign_of_failure(const Slots& slots, const std::vector<Guess>& guesses) {
  const auto is_wrecked = [&](std::size_t i) {
    const Slot& slot = slots[i];
    const double size = guesses[i].size > 0 ? guesses[i].size : guesses[i].cap;
    // No healthy run comes near these bounds, so they need no tuning.
    return slot.state[kMeasuredSteps] <= 20 && kOverall.agreement(slot) < 0 &&
           slot.state[kDistance] > 20 * std::max(size, proven_step(slot));
  };
  if (holds_most(slots, is_wrecked)) {
    return "its first steps have moved the weights by many times their size, and the loss is worse "
           "for it. Leave lr at 1, and set the group option `scale` to how far they may have to "
           "move.";
  }
  const auto is_stuck = [&](std::size_t i) {
    return trust_in(slots[i]) == kLeastTrust &&
           proven_step(slots[i]) < kLeastTrust * guesses[i].cap;
  };
  if (holds_most(slots, is_stuck)) {
    return "even its shortest steps raise the loss. Unless the weights began at their optimum, set "
           "the group option `scale` to how far they may have to move.";
  }
  for (std::size_t i = 0; i < slots.size(); ++i) {
    if (proven_step(slots[i]) >= guesses[i].cap / kLeastTrust) {
      return "a parameter runs away, by millions of times the step that its size suggests. Check "
             "that the loss has a lower bound, or set the group option `scale` to how far it may "
             "have to move.";
    }
  }
  return {};
}

}  // namespace cacute::detail
