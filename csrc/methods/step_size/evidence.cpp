#include "methods/step_size/evidence.h"

#include <algorithm>
#include <cmath>

#include "base/median.h"
#include "methods/step_size/loudness.h"
#include "methods/step_size/tally.h"

namespace cacute::detail {
namespace {

// These were picked one at a time on the tuning tasks. Most change the mean loss by under 1% when
// they are halved or doubled. The share of a proven distance matters more: half as much costs 6%,
// and twice as much 2%.

/// No proof takes a step further than 1 over this times the guess, since a loss with no lower bound
/// would soon overflow the weights.
constexpr double kLeastTrust = 2.5e-7;
/// Trust falls while the agreement is below minus this. Noise has an agreement of 0, and must not
/// count against a guess: the gradients of networks with BatchNorm are often little else.
constexpr double kBenefitOfDoubt = 0.6;
/// How fast the logarithm of the trust moves, for each whole turnover of the averages.
constexpr double kTrustRate = 0.6;
/// A distance is proven by this power of the agreement, which noise leaves near 0.
constexpr double kPowerOfAgreement = 4;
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

double overall_agreement(const StepRecord& record) {
  return agreement_of(record.overall_gain, record.overall_harm);
}

bool has_jumped(const StepRecord& last, const LayerFigures& now, const Guess& guess) {
  const double jump =
      std::max(std::abs(now.distance - last.distance), std::abs(now.size - last.size));
  return guess.size != 0 && jump > kJump * last.last_move &&
         kJump * jump > std::max(guess.size, last.distance);
}

void move_trust(StepRecord& record, const Guess& guess, double weight) {
  if (record.trust == 0) {
    return;
  }
  // The evidence is of the whole way. Shorter steps than these could not undo its harm in time.
  const double undoing = weight * record.distance * record.step / (record.lr_sum * guess.step_size);
  const double least = std::max(kLeastTrust, std::min(record.trust, undoing));
  const double vote = std::min(overall_agreement(record) + kBenefitOfDoubt, 1.0);
  record.trust =
      std::min(std::max(least, record.trust * std::exp(kTrustRate * weight * vote)), 1.0);
}

/// The median of the matrices' longest step sizes, or 0 if there is no matrix.
double usual_step_size(const Layers& layers, const std::vector<Guess>& guesses) {
  std::vector<double> step_sizes;
  for (std::size_t i = 0; i < layers.size(); ++i) {
    if (is_matrix(layers[i].shape)) {
      step_sizes.push_back(std::max(guesses[i].step_size, layers[i].record.proven_step));
    }
  }
  return step_sizes.empty() ? 0 : median_of(step_sizes);
}

void extend_proof(Layer& layer, const Guess& guess, double share, double usual) {
  StepRecord& record = layer.record;
  const double agreement = std::max(agreement_of(record.gain, record.harm), 0.0);
  double proven = share * record.distance * std::pow(agreement, kPowerOfAgreement);
  if (is_matrix(layer.shape) || guess.size == 0) {
    const double lead = kMostLead * std::max(guess.step_size, usual);
    proven = std::min(proven, std::max(lead, proven / kMostLead));
  }
  record.proven_step =
      std::max(record.proven_step, std::min(proven, guess.step_size / kLeastTrust));
}

}  // namespace

std::vector<std::size_t> replaced_from_outside(const Layers& layers, const Figures& figures,
                                               const std::vector<Guess>& guesses) {
  const auto is_replaced = [&](std::size_t i) {
    return layers[i].has_start && has_jumped(layers[i].record, figures[i], guesses[i]);
  };
  const bool are_all_replaced = holds_most(layers, is_replaced);
  std::vector<std::size_t> replaced;
  for (std::size_t i = 0; i < layers.size(); ++i) {
    if (are_all_replaced || is_replaced(i)) {
      replaced.push_back(i);
    }
  }
  return replaced;
}

void weigh_evidence(Layers& layers, const Figures& figures, const std::vector<Guess>& guesses,
                    double proven_share) {
  const std::vector<double> gains = overall(&LayerFigures::gain, figures);
  const double usual = usual_step_size(layers, guesses);
  for (std::size_t i = 0; i < layers.size(); ++i) {
    StepRecord& record = layers[i].record;
    const double steps_before = record.measured_steps++;
    // Values near the largest number say nothing.
    if (!std::isfinite(gains[i] + figures[i].distance + figures[i].size)) {
      continue;
    }
    record.distance = figures[i].distance;
    record.size = figures[i].size;
    if (steps_before == 0) {
      continue;
    }
    const double weight = weight_in_run(steps_before);
    add_to_tally(record.gain, record.harm, figures[i].gain, weight);
    add_to_tally(record.overall_gain, record.overall_harm, gains[i], weight);
    move_trust(record, guesses[i], weight);
    if (is_young(record)) {
      extend_proof(layers[i], guesses[i], proven_share, usual);
    }
  }
}

double ageing_at(double step, bool is_averaged) {
  return is_averaged ? std::sqrt(1 + step / kStepsOfYouth) : std::cbrt(1 + step / kStepsOfYouth);
}

void keep_step_size(StepRecord& record, double step_size, bool is_averaged) {
  record.trust = 0;
  record.proven_step = step_size * ageing_at(record.step + 1, is_averaged);
}

bool is_young(const StepRecord& record) {
  return record.lr_sum < kStepsOfYouth;
}

void end_youth(StepRecord& record) {
  record.lr_sum = std::max(record.lr_sum, kStepsOfYouth);
}

double decay_at_size(double group_decay, double size) {
  return group_decay / std::max(size / kLargestDecayedSize, 1.0);
}

double move_over_step_size(double group_decay, double size) {
  return 1 + decay_at_size(group_decay, size) * size;
}

std::string sign_of_failure(const Layers& layers, const std::vector<Guess>& guesses) {
  const auto is_wrecked = [&](std::size_t i) {
    const StepRecord& record = layers[i].record;
    const double size = guesses[i].size > 0 ? guesses[i].size : guesses[i].step_size;
    // No healthy run comes near these bounds, so they need no tuning.
    return record.measured_steps <= 20 && overall_agreement(record) < 0 &&
           record.distance > 20 * std::max(size, record.proven_step);
  };
  if (holds_most(layers, is_wrecked)) {
    return "its first steps have moved the weights by many times their size, and the loss is worse "
           "for it. Leave lr at 1, and set the group option `scale` to how far they may have to "
           "move.";
  }
  const auto is_stuck = [&](std::size_t i) {
    const StepRecord& record = layers[i].record;
    return record.trust == kLeastTrust && record.proven_step < kLeastTrust * guesses[i].step_size;
  };
  if (holds_most(layers, is_stuck)) {
    return "even its shortest steps raise the loss. Unless the weights began at their optimum, set "
           "the group option `scale` to how far they may have to move.";
  }
  for (std::size_t i = 0; i < layers.size(); ++i) {
    if (layers[i].record.proven_step >= guesses[i].step_size / kLeastTrust) {
      return "a parameter runs away, by millions of times the step that its size suggests. Check "
             "that the loss has a lower bound, or set the group option `scale` to how far it may "
             "have to move.";
    }
  }
  return {};
}

}  // namespace cacute::detail
