#include "methods/handover/adamw_state.h"

#include <cacute/methods/cacuadam.h>

#include <algorithm>
#include <cmath>
#include <string_view>
#include <utility>

#include "base/errors.h"
#include "base/median.h"
#include "methods/mini_batch/adam_direction.h"
#include "methods/soap/bases.h"
#include "methods/step_size/evidence.h"

namespace cacute::detail {
namespace {

/// Without an average to take out their noise, steps must be so much shorter to keep the loss.
constexpr double kShareOfAveragedStep = 0.1;
/// The same for Adam's direction after SOAP's, which keeps out of the sharp directions. At 1, the
/// loss of a perceptron doubles.
constexpr double kShareOfRotatedStep = 0.3;

double real_option(const OptionSet& options, const char* name) {
  return std::get<double>(options.get(name));
}

bool has_decoupled_decay(const OptionSet& options) {
  return options.method() != std::string_view(CaCuAdamOptions::kMethod);
}

/// What Adam's root mean square is short of the true one after so many steps.
double root_correction(double beta2, double steps) {
  return std::sqrt(1 - std::pow(beta2, steps));
}

void check_fit(const Groups& own, const std::vector<AdamWGroup>& groups) {
  const char* method = options_of(own[0]).method();
  if (groups.size() != own.size()) {
    refuse("{}: AdamW's state has {} parameter group(s), and the optimizer has {}", method,
           groups.size(), own.size());
  }
  for (std::size_t i = 0; i < own.size(); ++i) {
    if (groups[i].size != own[i].params().size()) {
      refuse("{}: group {} has {} parameter(s) in AdamW's state, and {} in the optimizer", method,
             i, groups[i].size, own[i].params().size());
    }
    if (groups[i].amsgrad) {
      refuse("{}: amsgrad is not supported, and group {} of AdamW's state has it", method, i);
    }
  }
}

void warn_of_other_decay(const OptionSet& options, const std::vector<AdamWGroup>& groups) {
  const bool is_decoupled = has_decoupled_decay(options);
  if (std::any_of(groups.begin(), groups.end(), [&](const AdamWGroup& group) {
        return group.weight_decay != 0 && group.is_decoupled.value_or(is_decoupled) != is_decoupled;
      })) {
    TORCH_WARN(options.method(), ": the loaded run's weight decay was ",
               is_decoupled ? "a term of the loss, and now shrinks the weights instead. CaCuAdam"
                            : "decoupled, and is now a term of the loss. CaCuAdamW",
               " would keep it as it was.");
  }
}

double full_rate(const AdamWGroup& group) {
  return std::max(group.peak_lr, group.lr);
}

double unit_for(const OptionSet& options, const AdamWGroup& group, double largest_rate) {
  const double given = is_on(options, "unit_lr_rises") ? 0 : real_option(options, "unit_lr");
  for (const double unit : {given, full_rate(group), largest_rate}) {
    if (unit > 0) {
      return unit;
    }
  }
  refuse("{}: AdamW's state has no lr but 0; set unit_lr to the rate of its run", options.method());
}

/// A figure of the tensors, for a whole group. Vectors count only where there is no matrix.
class GroupMedian {
 public:
  void add(const at::Tensor& parameter, double figure) {
    if (figure > 0) {
      (parameter.dim() >= 2 ? of_matrices_ : of_vectors_).push_back(figure);
    }
  }
  double value_or(double fallback) const {
    const std::vector<double>& figures = of_matrices_.empty() ? of_vectors_ : of_matrices_;
    return figures.empty() ? fallback : median_of(figures);
  }

 private:
  std::vector<double> of_matrices_;
  std::vector<double> of_vectors_;
};

}  // namespace

Snapshot taken_over(const Groups& own, const std::vector<AdamWGroup>& groups,
                    StatesByPosition states) {
  check_fit(own, groups);
  double largest_rate = 0;
  for (const AdamWGroup& group : groups) {
    largest_rate = std::max(largest_rate, full_rate(group));
  }
  Snapshot snapshot;
  snapshot.method = options_of(own[0]).method();
  std::int64_t position = 0;
  for (std::size_t i = 0; i < own.size(); ++i) {
    const AdamWGroup& group = groups[i];
    const OptionSet& options = options_of(own[i]);
    Snapshot::Group& taken = snapshot.groups.emplace_back();
    taken.options = {{"lr", group.lr},
                     {"unit_lr", unit_for(options, group, largest_rate)},
                     {"unit_lr_rises", false},
                     {"beta1", group.beta1},
                     {"beta2", group.beta2},
                     {"weight_decay", group.weight_decay},
                     {"maximize", group.maximize}};
    for (const at::Tensor& parameter : own[i].params()) {
      taken.shapes.push_back(parameter.sizes().vec());
      if (const auto state = states.find(position++); state != states.end()) {
        // Our ε is relative. It starts at AdamW's, and finds its own value as the moments do.
        const double root = root_correction(group.beta2, number_in(state->second, kStepCount));
        state->second.numbers[kMeanSquare.name] =
            std::pow(group.eps * root / real_option(options, "eps"), 2);
      }
    }
  }
  snapshot.parameters = std::move(states);
  warn_of_other_decay(options_of(own[0]), groups);
  return snapshot;
}

std::vector<AdamWGroup> groups_for_adamw(const Groups& own, const StatesByPosition& states) {
  const OptionSet& shared = options_of(own[0]);
  if (!shared.has("unit_lr")) {
    refuse("{}: it has no moments to hand over to AdamW", shared.method());
  }
  const double share = (is_on(shared, "averaging") ? kShareOfAveragedStep : 1) *
                       (shared.has("block_size") ? kShareOfRotatedStep : 1);
  std::vector<AdamWGroup> groups(own.size());
  std::vector<GroupMedian> rates(own.size());
  GroupMedian overall_rate;
  std::int64_t position = 0;
  for (std::size_t i = 0; i < own.size(); ++i) {
    const OptionSet& options = options_of(own[i]);
    AdamWGroup& group = groups[i];
    group.size = own[i].params().size();
    group.beta1 = real_option(options, "beta1");
    group.beta2 = real_option(options, "beta2");
    group.weight_decay = real_option(options, "weight_decay");
    group.is_decoupled = has_decoupled_decay(options);
    group.maximize = is_on(options, "maximize");
    GroupMedian eps;
    for (const at::Tensor& parameter : own[i].params()) {
      const auto found = states.find(position++);
      if (found == states.end() || number_in(found->second, kStepCount) == 0) {
        continue;
      }
      const ParameterState& state = found->second;
      const StepRecord record = record_in(state.numbers, kStepRecord);
      const double decay = has_decoupled_decay(options) ? group.weight_decay : 0;
      const double rate = share * (record.last_move / move_over_step_size(decay, record.size));
      rates[i].add(parameter, rate);
      overall_rate.add(parameter, rate);
      eps.add(parameter, real_option(options, "eps") * std::sqrt(number_in(state, kMeanSquare)) /
                             root_correction(group.beta2, number_in(state, kStepCount)));
    }
    group.eps = eps.value_or(group.eps);
  }
  for (std::size_t i = 0; i < own.size(); ++i) {
    const OptionSet& options = options_of(own[i]);
    const bool has_unit = real_option(options, "unit_lr") > 0;
    const double without_steps = has_unit ? options.get_lr() : overall_rate.value_or(groups[i].lr);
    groups[i].lr = options.get_lr() > 0 ? rates[i].value_or(without_steps) : 0;
  }
  return groups;
}

ParameterState state_for_adamw(const ParameterState& state) {
  const bool has_moments = state.tensors.count(kGradientMean.name) > 0 &&
                           state.tensors.count(kGradientMeanSquare.name) > 0;
  if (!has_moments || number_in(state, kStepCount) == 0) {
    return {};
  }
  ParameterState moments = unrotated_moments(state);
  if (const double factor = moment_factor_of(record_in(state.numbers, kGradientRecord));
      factor != 1) {
    at::Tensor& means = moments.tensors.at(kGradientMean.name);
    at::Tensor& squares = moments.tensors.at(kGradientMeanSquare.name);
    means = means.div(factor);
    squares = squares.div(factor).div_(factor);
  }
  return moments;
}

}  // namespace cacute::detail
