// A user who swaps the optimizer may leave AdamW's `lr` in place. As a multiplier, it would make
// the steps thousands of times too short.

#include <cacute/families/adam.h>

#include <fmt/format.h>

#include <algorithm>

#include "optimizer/groups.h"

namespace cacute::detail {

bool adopt_rates_of_adamw(Groups& groups, const OptionSet& defaults) {
  const auto has_unit = [](const OptionSet& options) {
    return options.was_set("unit_lr") || std::get<double>(options.get("unit_lr")) > 0;
  };
  double largest = 0;
  double unit = 0;
  for (const torch::optim::OptimizerParamGroup& group : groups) {
    const OptionSet& options = options_of(group);
    if (has_unit(options)) {
      return false;
    }
    largest = std::max(largest, options.get_lr());
    unit = options.get_lr() < kLeastMultiplier ? std::max(unit, options.get_lr()) : unit;
  }
  // Beside a common rate of AdamW's, a group of a few parameters often has a far larger one.
  const double limit =
      defaults.get_lr() <= kLargestRateOfAdamW ? kLeastMultiplier : kLargestRateOfAdamW;
  if (unit == 0 || largest > limit) {
    return false;
  }
  for (torch::optim::OptimizerParamGroup& group : groups) {
    OptionSet& options = options_of(group, defaults);
    options.set("unit_lr", options.get_lr() < kLeastMultiplier ? unit : 0);
    options.set("unit_lr_rises", true);
  }
  TORCH_WARN(fmt::format(
      "{0}: lr={1:g} looks like a rate for AdamW, so it is taken as unit_lr, and stands for the "
      "whole step that {0} finds. You can leave it out. For steps no longer than AdamW's, set "
      "max_rate; to have lr multiply the step, set unit_lr to 0.",
      defaults.method(), unit));
  return true;
}

}  // namespace cacute::detail
