#include "methods/step_size/step_size_rule.h"

#include <algorithm>
#include <cmath>

#include "methods/step_size/layer_caps.h"
#include "methods/step_size/layer_sizes.h"
#include "search/cubic_model.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

// The method's own numbers: its count of steps, and the moving sums of what it has measured.
constexpr const char* kStepsTaken = "steps";
constexpr const char* kSlopeSum = "slope";
constexpr const char* kCurvatureSum = "curvature";

/// Under one cap for all layers, only the curvature keeps the first steps safe. So many of them
/// measure it.
constexpr std::int64_t kStepsThatAllMeasure = 10;
/// The weight that the sums keep at each measurement, so that they cover about five batches.
constexpr double kMeasurementMemory = 0.8;

std::int64_t whole_option(const torch::optim::OptimizerParamGroup& group, const char* name) {
  return std::get<std::int64_t>(options_of(group).get(name));
}

bool any_lacks_coefficient(const Groups& groups) {
  const std::vector<double> coefficients = by_group(groups, "cubic_coefficient");
  return std::find(coefficients.begin(), coefficients.end(), 0) != coefficients.end();
}

std::int64_t next_step_number(const State& state) {
  return static_cast<std::int64_t>(state.number(kStepsTaken, 0)) + 1;
}

}  // namespace

StateLayout StepSizeRule::state_layout() {
  return StateLayout{{kStepsTaken, kSlopeSum, kCurvatureSum}, {&kStepCount}, {}} +
         layer_record_layout();
}

bool StepSizeRule::is_curvature_due(const Groups& groups, const State& state) {
  const std::int64_t number = next_step_number(state);
  return (number <= kStepsThatAllMeasure && !any_lacks_coefficient(groups)) ||
         number % whole_option(groups[0], "curvature_interval") == 0 ||
         state.number(kSlopeSum, 0) == 0;
}

StepSizeRule::StepSizeRule(InPlaceStep& step)
    : step_(step),
      slots_(step.slots()),
      state_(step.state()),
      follows_layers_(any_lacks_coefficient(step.groups())),
      step_number_(next_step_number(state_)) {
  for (const torch::optim::OptimizerParamGroup& group : step.groups()) {
    const OptionSet& options = options_of(group);
    options_.push_back({std::get<double>(options.get("cubic_coefficient")),
                        std::get<double>(options.get("overshoot")),
                        whole_option(group, "warmup_steps")});
  }
  // Some wrappers restore only what each parameter holds.
  for (const Slot& slot : slots_) {
    step_number_ = std::max(step_number_, static_cast<std::int64_t>(slot.state[kStepCount]) + 1);
  }
}

std::optional<Status> StepSizeRule::examine_start() {
  step_.measure(follows_layers_ && layer_sizes_are_due(slots_, step_number_));
  return step_.read_verdict(follows_layers_ ? examine_new_layers(slots_) : at::Tensor());
}

void StepSizeRule::count_step() {
  state_.set(kStepsTaken, static_cast<double>(step_number_));
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    slots_[i].state[kStepCount] += 1;
  }
}

void StepSizeRule::choose_caps() {
  if (!step_.value_norms().empty()) {
    measure_layer_sizes(slots_, step_.value_norms());
  }
  record_new_layers(slots_, step_.method_figures());
  std::vector<double> caps =
      follows_layers_ ? layer_caps(slots_) : std::vector<double>(slots_.size());
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    const double given = options_[slots_[i].group].cubic_coefficient;
    caps[i] = given > 0 ? 1 / std::sqrt(given) : caps[i];
    if (caps[i] > longest_cap_) {
      longest_cap_ = caps[i];
      cubic_coefficient_ = given > 0 ? given : clamp_coefficient(1 / longest_cap_ / longest_cap_);
    }
  }
  relative_caps_.resize(slots_.size());
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    relative_caps_[i] = caps[i] * (step_.lr(slots_[i]) / longest_cap_);
  }
}

bool StepSizeRule::measure_curvature(const Direction& direction) {
  if (!step_.has_curvature()) {
    // What an earlier closure showed is out of date.
    state_.numbers.erase(kSlopeSum);
    state_.numbers.erase(kCurvatureSum);
    return true;
  }
  const double largest_lr = step_.largest_lr();
  std::vector<double> weights = relative_caps_;
  for (double& weight : weights) {
    weight /= largest_lr;
  }
  // Near a unit vector, the product neither overflows nor underflows.
  const double length = std::sqrt(static_cast<double>(slots_.entries()));
  const DirectionalDerivatives along =
      step_.derivatives_along(direction.without_momentum(weights, length));
  const std::vector<double> values = read_all({along.slope, along.curvature, along.square_length});
  const double slope = values[0];
  const double curvature = values[1];
  const auto add_to = [&](const char* sum, double term) {
    state_.set(sum, kMeasurementMemory * state_.number(sum, 0) + term);
  };
  add_to(kSlopeSum, std::abs(slope) * length);
  add_to(kCurvatureSum, std::abs(curvature) * length * length);
  measured_curvature_ = curvature / values[2];
  return std::isfinite(slope) && std::isfinite(curvature);
}

std::vector<double> StepSizeRule::step_sizes() const {
  const Leeway most = leeway();
  std::vector<double> adjusted_caps;
  adjusted_caps.reserve(options_.size());
  for (const GroupOptions& options : options_) {
    adjusted_caps.push_back(adjusted_cap(options, most).step_size);
  }
  std::vector<double> sizes(slots_.size());
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    const std::size_t group = slots_[i].group;
    const double count = slots_[i].state[kStepCount];
    const auto warmup_steps = static_cast<double>(options_[group].warmup_steps);
    sizes[i] = adjusted_caps[group] * relative_caps_[i] * (count / std::max(count, warmup_steps));
  }
  return sizes;
}

void StepSizeRule::record(const std::vector<double>& step_sizes, StepReport& report) {
  for (std::size_t i = 0; follows_layers_ && i < slots_.size(); ++i) {
    note_layer_step(slots_[i], step_sizes[i], step_.lr(slots_[i]));
  }
  const auto longest = std::max_element(step_sizes.begin(), step_sizes.end());
  const std::size_t its_group = slots_[longest - step_sizes.begin()].group;
  report.step_size = *longest;
  report.regime = adjusted_cap(options_[its_group], leeway()).regime;
  report.effective_rates = effective_rates(step_sizes);
}

void StepSizeRule::report_model(StepReport& report) const {
  report.curvature = measured_curvature_;
  report.cubic_coefficient = cubic_coefficient_;
}

StepSizeRule::Leeway StepSizeRule::leeway() const {
  // Curvature does not show what a trained layer has to lose, and in pretrained ResNets it is
  // high at steps that are right.
  if (std::any_of(slots_.begin(), slots_.end(), came_trained)) {
    return {/*over_cap=*/1, /*over_overshoot=*/10};
  }
  // At the start it is low in most networks.
  const std::int64_t interval = whole_option(step_.groups()[0], "curvature_interval");
  const bool is_settled = step_number_ >= std::max(interval, options_[0].warmup_steps);
  return {/*over_cap=*/is_settled ? 2.0 : 1.0, /*over_overshoot=*/1};
}

StepSizeRule::AdjustedCap StepSizeRule::adjusted_cap(const GroupOptions& options,
                                                     const Leeway& most) const {
  const double slope = state_.number(kSlopeSum, 0);
  const double ratio = slope > 0 ? state_.number(kCurvatureSum, 0) / slope : 0;
  if (options.cubic_coefficient > 0) {
    // In units of the slope, less the curvature that momentum lets the step ignore.
    const CubicModel model{1, ratio / options.overshoot};
    const double t = model.minimiser(cubic_coefficient_);
    return {t, model.curvature > cubic_coefficient_ * t ? Regime::Quadratic : Regime::Cubic};
  }
  // No curvature at all is a loss made of straight pieces, whose kinks it does not see.
  if (ratio == 0) {
    return {longest_cap_, Regime::Cubic};
  }
  // A step of 1 / ratio would minimise one batch's loss.
  const double t = std::min(std::clamp(1 / ratio, longest_cap_, most.over_cap * longest_cap_),
                            most.over_overshoot * options.overshoot / ratio);
  return {t, t == longest_cap_ ? Regime::Cubic : Regime::Quadratic};
}

std::vector<double> StepSizeRule::effective_rates(const std::vector<double>& step_sizes) const {
  std::vector<double> rates(options_.size());
  std::vector<double> entries(rates.size());
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    const std::size_t group = slots_[i].group;
    const auto count = static_cast<double>(slots_[i].entries());
    entries[group] += count;
    rates[group] += (step_sizes[i] - rates[group]) * (count / entries[group]);
  }
  return rates;
}

}  // namespace cacute::detail
