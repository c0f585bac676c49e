#include "methods/averaging/outside_changes.h"

#include <cmath>

#include "tensors/samples.h"
#include "tensors/slot_sets.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// The root mean square of y − x that the last step has left, and how far off that may be.
constexpr NumberField kExpectedGap{"expected_gap"};
constexpr NumberField kGapLeeway{"gap_leeway"};
/// 1 if `kLastSample` is up to date.
constexpr NumberField kKeepsSample{"keeps_sample"};

/// No step changes one tensor's gap by so many leeways. Nor does it change those of most entries by
/// a fifth of that.
constexpr double kImpossibleChange = 2;
constexpr double kUnlikelyChange = kImpossibleChange / 5;
/// This share of the gap covers rounding, once a schedule has made the steps tiny.
constexpr double kLeewayOfGap = 0.02;
/// What a change of the values counts for. Clipping, which may undo most of a step, must pass.
constexpr double kWeightOfChange = 0.5;

/// The gap alone misses weights that lie as far from x as y did, as those of a checkpoint may.
std::vector<bool> judge(const Slots& slots, const std::vector<double>& square_gaps,
                        const std::vector<double>& square_changes, const Sharding* sharding) {
  const auto changed_by = [&](std::size_t i, double leeways) {
    const SlotState& state = slots[i].state;
    const double limit = leeways * state[kGapLeeway];
    const bool has_sample =
        sharding == nullptr && state[kKeepsSample] != 0 && state[kLastSample].defined();
    return std::abs(std::sqrt(square_gaps[i]) - state[kExpectedGap]) > limit ||
           (has_sample && kWeightOfChange * std::sqrt(square_changes[i]) > limit);
  };
  const bool have_all_changed =
      holds_most(slots, [&](std::size_t i) { return changed_by(i, kUnlikelyChange); });
  std::vector<bool> changed(slots.size());
  for (std::size_t i = 0; i < slots.size(); ++i) {
    changed[i] = have_all_changed || changed_by(i, kImpossibleChange);
  }
  return changed;
}

}  // namespace

StateLayout outside_change_layout() {
  return {{}, {&kExpectedGap, &kGapLeeway, &kKeepsSample}, {&kLastSample}};
}

std::vector<bool> changed_from_outside(InPlaceStep& step) {
  return judge(step.slots(), step.square_gaps(), step.square_changes(), step.sharding());
}

std::vector<bool> read_changes_from_outside(const Slots& slots, const TensorField& average,
                                            const Sharding* sharding) {
  const GapProbe probe(slots, average, kLastSample);
  const at::Tensor& to_read = probe.unread();
  Gaps gaps = probe.finish(to_read.defined() ? to_doubles(to_read) : std::vector<double>());
  if (sharding != nullptr) {
    gaps.square_gaps = over_all_ranks({0, 0, {gaps.square_gaps}}, slots, *sharding).by_slot[0];
  }
  return judge(slots, gaps.square_gaps, gaps.square_changes, sharding);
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

void keep_last_samples(Slots& slots, const Sharding* sharding) {
  // A checkpoint must find every field.
  const Tensors samples = slots.state(kLastSample);
  if (sharding == nullptr) {
    copy_samples(slots, samples);
  }
  for (std::size_t i = 0; i < slots.size(); ++i) {
    slots[i].state[kKeepsSample] = sharding == nullptr ? 1 : 0;
  }
}

}  // namespace cacute::detail
