#include "methods/averaging/outside_changes.h"

#include <cmath>

namespace cacute::detail {
namespace {

/// No step changes one tensor's gap by so many leeways. Nor does it change those of most entries by
/// a fifth of that.
constexpr double kImpossibleChange = 2;
constexpr double kUnlikelyChange = kImpossibleChange / 5;
/// This share of the gap covers rounding, once a schedule has made the steps tiny.
constexpr double kLeewayOfGap = 0.02;
/// What a change of the values counts for. Clipping, which may undo most of a step, must pass.
constexpr double kWeightOfChange = 0.5;

}  // namespace

// The gap alone misses weights that lie as far from x as y did, as those of a checkpoint may.
std::vector<bool> changed_from_outside(const Layers& layers, const Figures& figures) {
  const auto changed_by = [&](std::size_t i, double leeways) {
    const AverageRecord& record = layers[i].average;
    const double limit = leeways * record.gap_leeway;
    return std::abs(figures[i].gap - record.expected_gap) > limit ||
           (layers[i].has_last_sample && kWeightOfChange * figures[i].change > limit);
  };
  const bool have_all_changed =
      holds_most(layers, [&](std::size_t i) { return changed_by(i, kUnlikelyChange); });
  std::vector<bool> changed(layers.size());
  for (std::size_t i = 0; i < layers.size(); ++i) {
    changed[i] = have_all_changed || changed_by(i, kImpossibleChange);
  }
  return changed;
}

void expect_gap(AverageRecord& record, double gap, double share, double step_size) {
  // Values near the largest number have no finite square.
  record.expected_gap = std::isfinite(gap) ? (1 - share) * gap : 0;
  record.gap_leeway = step_size + kLeewayOfGap * record.expected_gap;
}

}  // namespace cacute::detail
