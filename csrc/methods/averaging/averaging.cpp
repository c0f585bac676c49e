#include "methods/averaging/averaging.h"

#include <ATen/ATen.h>
#include <cacute/methods/cacuadam.h>

#include <algorithm>
#include <cmath>

#include "base/errors.h"
#include "libtorch/foreach.h"
#include "tensors/samples.h"
#include "tensors/slot_sets.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// 1 in eval mode.
constexpr NumberField kHoldsAverage{"holds_average"};
/// The sum of the weights of the steps so far.
constexpr NumberField kAverageWeight{"average_weight"};
/// The root mean square of y − x that the last step has left, and how far off that may be.
constexpr NumberField kExpectedGap{"expected_gap"};
constexpr NumberField kGapLeeway{"gap_leeway"};

/// A larger share counts as 1. From twice `kGapOverLead` on, weights that a user clips after each
/// step would make the average swing wider and wider.
constexpr double kLargestShare = 1.5 * kGapOverLead;
/// No step changes one tensor's gap by so many leeways. Nor does it change those of most entries by
/// a fifth of that.
constexpr double kImpossibleChange = 2;
constexpr double kUnlikelyChange = kImpossibleChange / 5;
/// This share of the gap covers rounding, once a schedule has made the steps tiny.
constexpr double kLeewayOfGap = 0.02;

/// Under ZeRO, a rank may lack the empty tensor of another's parameter, and must yet decide alike.
bool has_average(const Slot& slot) {
  return slot.state[kAverage].defined() || slot.value.numel() == 0;
}

/// z follows from y − x, which would multiply a change of y alone by 1 / `kGapOverLead`.
std::vector<bool> changed_from_outside(const Slots& slots, const std::vector<double>& square_gaps) {
  const auto changed_by = [&](std::size_t i, double leeways) {
    const SlotState& state = slots[i].state;
    return std::abs(std::sqrt(square_gaps[i]) - state[kExpectedGap]) > leeways * state[kGapLeeway];
  };
  const bool have_all_changed =
      holds_most(slots, [&](std::size_t i) { return changed_by(i, kUnlikelyChange); });
  std::vector<bool> changed(slots.size());
  for (std::size_t i = 0; i < slots.size(); ++i) {
    changed[i] = have_all_changed || changed_by(i, kImpossibleChange);
  }
  return changed;
}

std::vector<double> read_square_gaps(const Slots& slots, const Sharding* sharding) {
  const GapProbe probe(slots, kAverage);
  const at::Tensor& to_read = probe.unread();
  const std::vector<double> own =
      probe.finish(to_read.defined() ? to_doubles(to_read) : std::vector<double>())
          .square_distances;
  return sharding == nullptr ? own : over_all_ranks({0, 0, {own}}, slots, *sharding).by_slot[0];
}

void swap_with_averages(Slots& slots, const std::vector<bool>& chosen) {
  const Tensors averages = slots.state(kAverage);
  const Tensors remainders = slots.state(kRemainder);
  for (const Pack& pack : slots.all_packs()) {
    slots.edit_values(pack, remainders, [&](const Tensors& values) {
      Tensors held;
      Tensors others;
      for (std::size_t i = 0; i < pack.count; ++i) {
        if (chosen[pack.first + i]) {
          held.push_back(values[i]);
          others.push_back(averages[pack.first + i]);
        }
      }
      if (!held.empty()) {
        const Tensors copies = multi::mul(held, 1);
        copy_each(held, others);
        copy_each(others, copies);
      }
    });
  }
}

}  // namespace

StateLayout averaging_layout() {
  return {{}, {&kHoldsAverage, &kAverageWeight, &kExpectedGap, &kGapLeeway}, {&kAverage}};
}

void begin_averaged_step(InPlaceStep& step) {
  for (const Slot& slot : step.slots()) {
    if (slot.state[kHoldsAverage] != 0) {
      refuse(
          "{}: the optimizer is in eval mode, so the model holds the averaged weights. Call "
          "optimizer.train() before the forward pass, also after loading a checkpoint that was "
          "saved in eval mode.",
          slot.options->method());
    }
  }
  step.probe_gaps(kAverage);
}

std::vector<double> choose_shares(InPlaceStep& step, const std::vector<double>& weights) {
  Slots& slots = step.slots();
  const std::vector<bool> changed = changed_from_outside(slots, step.square_gaps());
  std::vector<double> shares(slots.size());
  for (std::size_t i = 0; i < slots.size(); ++i) {
    double& total = slots[i].state[kAverageWeight];
    total = (changed[i] ? 0 : total) + weights[i];
    const bool starts_anew = !has_average(slots[i]) || weights[i] >= kLargestShare * total;
    shares[i] = starts_anew ? 1 : weights[i] / total;
  }
  return shares;
}

void expect_gaps(InPlaceStep& step, const std::vector<Stride>& strides) {
  for (std::size_t i = 0; i < strides.size(); ++i) {
    SlotState& state = step.slots()[i].state;
    const double gap = std::sqrt(step.square_gaps()[i]);
    // Values near the largest number have no finite square.
    state[kExpectedGap] = std::isfinite(gap) ? (1 - strides[i].share) * gap : 0;
    state[kGapLeeway] = strides[i].step_size + kLeewayOfGap * state[kExpectedGap];
  }
}

void switch_to(Mode mode, Slots& slots, const Sharding* sharding) {
  const double wanted = mode == Mode::Eval ? 1 : 0;
  const auto is_ready = [&](const Slot& slot) { return slot.state[kHoldsAverage] == wanted; };
  if (std::all_of(slots.begin(), slots.end(), is_ready)) {
    return;
  }
  const std::vector<bool> changed = changed_from_outside(slots, read_square_gaps(slots, sharding));
  std::vector<bool> swaps(slots.size());
  for (std::size_t i = 0; i < slots.size(); ++i) {
    SlotState& state = slots[i].state;
    if (is_ready(slots[i])) {
      continue;
    }
    if (changed[i] || !has_average(slots[i])) {
      state[kAverageWeight] = 0;
      // It belongs to the values that are gone.
      state[kRemainder].reset();
    }
    swaps[i] = state[kAverageWeight] > 0;
    state[kHoldsAverage] = wanted;
  }
  swap_with_averages(slots, swaps);
}

}  // namespace cacute::detail
