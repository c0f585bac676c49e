#include "methods/step_size/step_size_rule.h"

#include <algorithm>
#include <cmath>
#include <iterator>

#include "methods/step_size/earlier_pace.h"
#include "methods/step_size/measurement.h"
#include "search/cubic_model.h"
#include "tensors/tensor_lists.h"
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
/// How many times `overshoot` counts if a layer came trained. Pretrained ResNets are that sharp at
/// their best rate.
constexpr double kOvershootOfTrained = 10;

/// An average takes out the noise of long steps, so it multiplies the guess for a new network by
/// this. A model that came trained has more to lose than to gain by them.
constexpr double kAveragedGuessOfNewNetwork = 2.5;
/// Adapters are guessed as new matrices are, which the model below them bears only under a
/// schedule. This is a linear schedule's mean.
constexpr double kAveragedGuessOfAdapters = 0.5;

double boldness_under_averaging(ModelKind kind) {
  if (kind == ModelKind::NewNetwork) {
    return kAveragedGuessOfNewNetwork;
  }
  return kind == ModelKind::Adapters ? kAveragedGuessOfAdapters : 1;
}

std::int64_t whole_option(const torch::optim::OptimizerParamGroup& group, const char* name) {
  return std::get<std::int64_t>(options_of(group).get(name));
}

bool any_lacks_coefficient(const Groups& groups) {
  const std::vector<double> coefficients = by_group(groups, "cubic_coefficient");
  return std::find(coefficients.begin(), coefficients.end(), 0) != coefficients.end();
}

std::optional<bool> pretrained_in(const OptionSet& options) {
  const OptionValue word = options.get("pretrained");
  if (word == OptionValue(std::string("auto"))) {
    return std::nullopt;
  }
  return word == OptionValue(std::string("true"));
}

void forget_curvature(State& state) {
  state.numbers.erase(kSlopeSum);
  state.numbers.erase(kCurvatureSum);
}

std::int64_t next_step_number(const State& state) {
  return static_cast<std::int64_t>(state.number(kStepsTaken, 0)) + 1;
}

}  // namespace

StateLayout StepSizeRule::state_layout() {
  return StateLayout{{kStepsTaken, kSlopeSum, kCurvatureSum}, {&kStepCount}, {}} +
         layer_record_layout() + measurement_layout();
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
      averages_(std::get<bool>(options_of(step.groups()[0]).get("averaging"))) {
  for (const torch::optim::OptimizerParamGroup& group : step.groups()) {
    const OptionSet& options = options_of(group);
    options_.push_back({std::get<double>(options.get("cubic_coefficient")),
                        std::get<double>(options.get("overshoot")),
                        whole_option(group, "warmup_steps"), std::get<double>(options.get("scale")),
                        pretrained_in(options), std::get<double>(options.get("unit_lr"))});
  }
}

std::optional<Status> StepSizeRule::examine_start() {
  if (!follows_layers_) {
    return step_.verdict_on_gradients();
  }
  std::transform(slots_.begin(), slots_.end(), std::back_inserter(had_start_), has_start);
  Tensors unread = new_starts_.emplace(slots_, step_.sharding()).unread();
  DisplacementProbe probe(slots_, slots_.state(kStartSample), had_start_);
  step_.measure([&](std::size_t chunk) { probe.visit(chunk); });
  unread.push_back(probe.unread());
  const std::vector<std::vector<double>> figures = step_.read_with(unread);
  new_starts_->receive(figures[0], figures[1]);
  displacements_ = probe.finish(figures[2]);
  // Steps that are too long show at the point that they move, and hardly near its average.
  for (std::size_t i = 0; i < step_.gap_gains().size(); ++i) {
    displacements_.gains[i] += (1 / kGapOverLead - 1) * step_.gap_gains()[i];
  }

  // All ranks know that the first step needs the starts, so these go with its one message.
  const bool sends_starts = step_.sharding() != nullptr && next_step_number(state_) == 1;
  std::vector<double> starts = sends_starts ? new_starts_->message() : std::vector<double>();
  const std::optional<Status> status = step_.verdict(
      {&displacements_.gains, &displacements_.square_distances, &displacements_.square_sizes},
      &starts);
  if (sends_starts) {
    new_starts_->receive_sums(starts);
  }
  return status;
}

void StepSizeRule::guess() {
  std::vector<Layer> layers;
  layers.reserve(slots_.size());
  for (const Slot& slot : slots_) {
    Layer& layer = layers.emplace_back(layer_of(slot));
    layer.came_trained = options_[slot.group].pretrained.value_or(layer.came_trained);
    layer.scale = options_[slot.group].scale;
  }
  if (step_.sharding() != nullptr) {
    for (const RestingLayer& resting : step_.sharding()->resting) {
      if (const std::optional<Layer> layer = layer_of(resting)) {
        layers.push_back(*layer);
      }
    }
  }
  has_trained_layer_ = std::any_of(layers.begin(), layers.end(), std::mem_fn(&Layer::came_trained));
  const double boldness = averages_ ? boldness_under_averaging(kind_of(layers)) : 1;
  is_bold_ = boldness > 1;
  guesses_ = guesses_for(layers, boldness);
}

void StepSizeRule::judge_new_slots() {
  keep_earlier_pace(slots_);
  new_starts_->record(displacements_);
  new_starts_.reset();
  guess();
  const std::vector<bool> replaced =
      replaced_from_outside(slots_, had_start_, guesses_, displacements_);
  bool has_replaced = false;
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    if (replaced[i] && is_guessed(slots_[i])) {
      slots_[i].state.clear();
      has_replaced = true;
    }
  }
  if (has_replaced) {
    NewStarts again(slots_, step_.sharding());
    const std::vector<std::vector<double>> figures = read_lists(again.unread());
    again.receive(figures[0], figures[1]);
    again.record(displacements_);
    guess();
    forget_curvature(state_);
  }
}

void StepSizeRule::keep_or_give_up_paces() {
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    Slot& slot = slots_[i];
    const GroupOptions& options = options_[slot.group];
    const bool comes_from_adamw = is_new(slot) && slot.state[kStepCount] > 0;
    if (options.scale > 0 || options.pretrained) {
      give_up_kept_pace(slot);
    } else if (comes_from_adamw && options.unit_lr > 0) {
      keep_pace(slot, options.unit_lr, averages_);
    }
  }
}

void StepSizeRule::count_step() {
  auto number = static_cast<double>(next_step_number(state_));
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    // Some wrappers restore only what each parameter holds.
    number = std::max(number, ++slots_[i].state[kStepCount]);
  }
  state_.set(kStepsTaken, number);
}

void StepSizeRule::choose_caps() {
  if (follows_layers_) {
    judge_new_slots();
    std::vector<bool> is_informed(slots_.size());
    for (std::size_t i = 0; i < slots_.size(); ++i) {
      const GroupOptions& options = options_[slots_[i].group];
      is_informed[i] = has_trained_layer_ || is_bold_ || options.scale > 0;
    }
    weigh_evidence(slots_, guesses_, is_informed, displacements_);
    keep_or_give_up_paces();
  } else {
    // A checkpoint must find every field.
    slots_.state(kStartSample);
  }
  count_step();
  caps_.resize(slots_.size());
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    const double given = options_[slots_[i].group].cubic_coefficient;
    caps_[i] = given > 0 ? 1 / std::sqrt(given) : guesses_[i].cap / ageing_of(slots_[i], averages_);
    if (caps_[i] > longest_cap_) {
      longest_cap_ = caps_[i];
      cubic_coefficient_ = given > 0 ? given : clamp_coefficient(1 / longest_cap_ / longest_cap_);
    }
  }
}

std::vector<double> StepSizeRule::paces() const {
  std::vector<double> paces = caps_;
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    if (is_guessed(slots_[i])) {
      paces[i] = std::max(paces[i], proven_step(slots_[i]) / ageing_of(slots_[i], averages_));
    }
  }
  return paces;
}

bool StepSizeRule::measure_curvature(const Direction& direction) {
  if (!step_.has_curvature()) {
    // What an earlier closure showed is out of date.
    forget_curvature(state_);
    return true;
  }
  const double largest_lr = step_.largest_lr();
  std::vector<double> weights(slots_.size());
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    weights[i] = caps_[i] * (step_.lr(slots_[i]) / longest_cap_) / largest_lr;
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
  std::vector<double> curvature_shares;
  curvature_shares.reserve(options_.size());
  for (const GroupOptions& options : options_) {
    curvature_shares.push_back(adjusted_cap(options).step_size / longest_cap_);
  }
  std::vector<double> sizes(slots_.size());
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    const Slot& slot = slots_[i];
    const double count = slot.state[kStepCount];
    const double warmth =
        count / std::max(count, static_cast<double>(options_[slot.group].warmup_steps));
    const double share = curvature_shares[slot.group];
    sizes[i] = step_.lr(slot) *
               (is_guessed(slot) ? std::max(std::min({trust_in(slot), warmth, share}) * caps_[i],
                                            warmth * proven_step(slot) / ageing_of(slot, averages_))
                                 : warmth * share * caps_[i]);
  }
  return sizes;
}

std::vector<double> StepSizeRule::decays(const std::vector<double>& by_group) const {
  std::vector<double> decays;
  decays.reserve(slots_.size());
  for (const Slot& slot : slots_) {
    decays.push_back(decay_at_size(by_group[slot.group], is_guessed(slot) ? slot.state[kSize] : 0));
  }
  return decays;
}

void StepSizeRule::record(const std::vector<double>& step_sizes, const std::vector<double>& decays,
                          Move& move) {
  std::vector<double> factors(slots_.size());
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    Slot& slot = slots_[i];
    factors[i] =
        is_guessed(slot) ? std::max(trust_in(slot), proven_step(slot) / guesses_[i].cap) : 1;
    note_move(slot, step_sizes[i], decays[i]);
    if (follows_layers_) {
      slot.state[kLrSum] += step_.lr(slot);
    }
  }
  const auto longest = std::max_element(step_sizes.begin(), step_sizes.end());
  move.report.step_size = *longest;
  move.report.regime = adjusted_cap(options_[slots_[longest - step_sizes.begin()].group]).regime;
  move.report.effective_rates = means_by_group(step_sizes);
  move.report.measured_factors = means_by_group(factors);
  if (std::all_of(slots_.begin(), slots_.end(), [&](auto& slot) { return is_guessed(slot); })) {
    move.failure = sign_of_failure(slots_, guesses_);
  }
}

void StepSizeRule::report_model(StepReport& report) const {
  report.curvature = measured_curvature_;
  report.cubic_coefficient = cubic_coefficient_;
}

StepSizeRule::AdjustedCap StepSizeRule::adjusted_cap(const GroupOptions& options) const {
  const double slope = state_.number(kSlopeSum, 0);
  const double ratio = slope > 0 ? state_.number(kCurvatureSum, 0) / slope : 0;
  if (options.cubic_coefficient > 0) {
    // In units of the slope, less the curvature that momentum lets the step ignore.
    const CubicModel model{1, ratio / options.overshoot};
    const double t = model.minimiser(cubic_coefficient_);
    return {t, model.curvature > cubic_coefficient_ * t ? Regime::Quadratic : Regime::Cubic};
  }
  // A step of 1 / ratio would minimise one batch's loss.
  const double overshoot = options.overshoot * (has_trained_layer_ ? kOvershootOfTrained : 1);
  if (ratio * longest_cap_ > overshoot) {
    return {overshoot / ratio, Regime::Quadratic};
  }
  return {longest_cap_, Regime::Cubic};
}

std::vector<double> StepSizeRule::means_by_group(const std::vector<double>& figures) const {
  std::vector<double> means(options_.size());
  std::vector<double> entries(means.size());
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    const std::size_t group = slots_[i].group;
    const auto count = static_cast<double>(slots_[i].entries());
    entries[group] += count;
    means[group] += (figures[i] - means[group]) * (count / entries[group]);
  }
  return means;
}

}  // namespace cacute::detail
