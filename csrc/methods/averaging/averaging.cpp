#include "methods/averaging/averaging.h"

#include <ATen/ATen.h>
#include <cacute/methods/cacuadam.h>

#include <algorithm>

#include "base/errors.h"
#include "libtorch/foreach.h"
#include "methods/averaging/outside_changes.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// 1 in eval mode.
constexpr NumberField kHoldsAverage{"holds_average"};
/// The sum of the weights of the steps so far.
constexpr NumberField kAverageWeight{"average_weight"};

/// A larger share counts as 1. From twice `kGapOverLead` on, weights that a user clips after each
/// step would make the average swing wider and wider.
constexpr double kLargestShare = 1.5 * kGapOverLead;

/// Under ZeRO, a rank may lack the empty tensor of another's parameter, and must yet decide alike.
bool has_average(const Slot& slot) {
  return slot.state[kAverage].defined() || slot.value.numel() == 0;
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
  return StateLayout{{}, {&kHoldsAverage, &kAverageWeight}, {&kAverage}} + outside_change_layout();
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
  step.probe_gaps(kAverage, kLastSample);
}

std::vector<double> choose_shares(InPlaceStep& step, const std::vector<double>& weights) {
  Slots& slots = step.slots();
  const std::vector<bool> changed = changed_from_outside(step);
  std::vector<double> shares(slots.size());
  for (std::size_t i = 0; i < slots.size(); ++i) {
    double& total = slots[i].state[kAverageWeight];
    total = (changed[i] ? 0 : total) + weights[i];
    const bool starts_anew = !has_average(slots[i]) || weights[i] >= kLargestShare * total;
    shares[i] = starts_anew ? 1 : weights[i] / total;
  }
  return shares;
}

void switch_to(Mode mode, Slots& slots, const Sharding* sharding) {
  const double wanted = mode == Mode::Eval ? 1 : 0;
  const auto is_ready = [&](const Slot& slot) { return slot.state[kHoldsAverage] == wanted; };
  if (std::all_of(slots.begin(), slots.end(), is_ready)) {
    return;
  }
  const std::vector<bool> changed = read_changes_from_outside(slots, kAverage, sharding);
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
  keep_last_samples(slots, sharding);
}

}  // namespace cacute::detail
