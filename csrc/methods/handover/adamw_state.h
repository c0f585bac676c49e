#pragma once

// Between AdamW's state and that of a method with `AdamOptions`, in both languages.

#include <cacute/snapshot.h>

#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <vector>

#include "optimizer/groups.h"

namespace cacute::detail {

struct AdamWGroup {
  /// How many parameters it has.
  std::size_t size = 0;
  double lr = 1e-3;
  /// The peak of its schedule, or 0 if that is not known.
  double peak_lr = 0;
  double beta1 = 0.9;
  double beta2 = 0.999;
  double eps = 1e-8;
  double weight_decay = 0;
  /// Empty where the saved state does not tell Adam from AdamW.
  std::optional<bool> is_decoupled;
  bool amsgrad = false;
  bool maximize = false;
};

/// By position. AdamW's have `step`, `exp_avg` and `exp_avg_sq`.
using StatesByPosition = std::map<std::int64_t, ParameterState>;

/// What an optimizer with these groups must restore, to go on at AdamW's step size. `lr` keeps
/// AdamW's value, so that its schedule holds, and `unit_lr` gives it its meaning.
Snapshot taken_over(const Groups& own, const std::vector<AdamWGroup>& groups,
                    StatesByPosition states);

/// The groups with which AdamW goes on. Only the numbers of the states are read.
std::vector<AdamWGroup> groups_for_adamw(const Groups& own, const StatesByPosition& states);
/// For a whole parameter. Empty if it has taken no step. It may share tensors with `state`.
ParameterState state_for_adamw(const ParameterState& state);

}  // namespace cacute::detail
