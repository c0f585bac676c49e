#include <cacute/methods/cacuadamw.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "methods/mini_batch/adam_kernels.h"
#include "methods/mini_batch/layer_caps.h"
#include "methods/mini_batch/layer_sizes.h"
#include "optimizer/in_place_step.h"
#include "search/cubic_model.h"
#include "vectors/algebra.h"

namespace cacute {
namespace {

using detail::AdamScalars;
using detail::Decay;
using detail::Move;
using detail::Slot;

bool any_lacks_coefficient(const detail::Groups& groups) {
  const std::vector<double> coefficients = detail::by_group(groups, "cubic_coefficient");
  return std::find(coefficients.begin(), coefficients.end(), 0) != coefficients.end();
}

std::int64_t next_number(const detail::State& state) {
  return static_cast<std::int64_t>(state.number("steps", 0)) + 1;
}

bool measures_curvature(const detail::State& state, std::int64_t interval, bool follows_layers) {
  // Under one cap for all layers, only the curvature keeps the first steps safe.
  constexpr std::int64_t kFirstSteps = 10;
  const std::int64_t number = next_number(state);
  return (!follows_layers && number <= kFirstSteps) || number % interval == 0 ||
         state.number("slope", 0) == 0;
}

void complete_adam_states(detail::Slots& slots) {
  const detail::AdamKernels makes_the_moments(slots);
  for (std::size_t i = 0; i < slots.size(); ++i) {
    slots[i].state.numbers.try_emplace("step", 0);
    slots[i].state.numbers.try_emplace("overall_mean_square", 0);
    detail::complete_layer_record(slots[i]);
  }
}

/// One step of CaCuAdam or CaCuAdamW. Each slot has a cap on its step size. The curvature adjusts
/// the longest cap, and the others keep their proportion.
template <typename MethodOptions>
class AdamStep {
 public:
  AdamStep(detail::InPlaceStep& step, const MethodOptions& shared, Decay decay)
      : step_(step),
        slots_(step.slots()),
        state_(step.state()),
        shared_(shared),
        decay_(decay),
        number_(next_number(state_)),
        follows_layers_(any_lacks_coefficient(step.groups())) {}

  Move take() {
    Move move = attempt();
    move.report.effective_rates.resize(step_.groups().size());
    return move;
  }

 private:
  struct Stride {
    double length = 0;
    Regime regime = Regime::Cubic;
  };

  /// How many times a step may be its cap, and the length that `overshoot` allows.
  struct Leeway {
    double over_cap = 1;
    double over_overshoot = 1;
  };

  Move attempt() {
    step_.open(is_curvature_due(), decay_);
    // Some wrappers restore only what each parameter holds.
    for (const Slot& slot : slots_) {
      number_ = std::max(number_, static_cast<std::int64_t>(slot.number("step")) + 1);
    }
    if (const std::optional<Status> status = examine_start()) {
      return Move::stop(*status);
    }
    const detail::AdamKernels kernels(slots_);
    advance_averages();
    choose_caps();
    StepReport measured;
    if (is_curvature_due() && !measure_curvature(kernels, measured)) {
      return Move::stop(Status::NonFinite);
    }
    state_.set("steps", static_cast<double>(number_));
    Move move = descend(kernels);
    move.report.curvature = measured.curvature;
    move.report.cubic_coefficient = coefficient_;
    return move;
  }

  const MethodOptions& options_of(const Slot& slot) const {
    return static_cast<const MethodOptions&>(step_.groups()[slot.group].options());
  }

  bool is_curvature_due() const {
    return measures_curvature(state_, shared_.curvature_interval(), follows_layers_);
  }

  double decoupled_decay(const Slot& slot) const {
    return decay_ == Decay::Decoupled ? options_of(slot).weight_decay() : 0;
  }

  std::optional<Status> examine_start() {
    step_.measure(follows_layers_ && detail::layer_sizes_are_due(slots_, number_));
    const std::optional<Status> status =
        step_.read_verdict(follows_layers_ ? detail::examine_new_layers(slots_) : at::Tensor());
    // A zero gradient is no end while the decay still pulls.
    const bool decays = std::any_of(slots_.begin(), slots_.end(),
                                    [&](const Slot& slot) { return decoupled_decay(slot) > 0; });
    if (status && !(status == Status::Converged && decays && shared_.tolerance_grad() == 0)) {
      return status;
    }
    // A square that overflowed would freeze its parameter for good.
    const bool is_wide = std::all_of(slots_.begin(), slots_.end(), is_float64);
    const double largest =
        is_wide ? std::numeric_limits<double>::max() : std::numeric_limits<float>::max();
    return step_.gradient_norm() > std::sqrt(largest) ? std::optional(Status::NonFinite)
                                                      : std::nullopt;
  }

  static bool is_float64(const Slot& slot) { return slot.value.scalar_type() == at::kDouble; }

  /// Counts the step for each slot, and finds its ε.
  void advance_averages() {
    const double mean_square =
        step_.gradient_norm() * step_.gradient_norm() / static_cast<double>(slots_.entries());
    scalars_.resize(slots_.size());
    for (std::size_t i = 0; i < slots_.size(); ++i) {
      const MethodOptions& options = options_of(slots_[i]);
      // A checkpoint loads only into a state with the same names, whatever the options.
      detail::complete_layer_record(slots_[i]);
      slots_[i].state.numbers["step"] += 1;
      double& overall = slots_[i].state.numbers["overall_mean_square"];
      overall = options.beta2() * overall + (1 - options.beta2()) * mean_square;
      // Below this, squares underflow, and the root no longer bounds the mean.
      const double least = is_float64(slots_[i]) ? 1e-150 : 1e-19;
      scalars_[i] = {options.beta1(), options.beta2(),
                     std::max(options.eps() * std::sqrt(overall), least)};
    }
  }

  /// What undoes the bias of a moving average that started at zero.
  double correction(std::size_t i, double beta) const {
    return 1 - std::pow(beta, slots_[i].number("step"));
  }

  void choose_caps() {
    if (!step_.value_norms().empty()) {
      detail::measure_layer_sizes(slots_, step_.value_norms());
    }
    detail::record_new_layers(slots_, step_.riders());
    shares_ = follows_layers_ ? detail::layer_caps(slots_) : std::vector<double>(slots_.size());
    for (std::size_t i = 0; i < slots_.size(); ++i) {
      const double given = options_of(slots_[i]).cubic_coefficient();
      shares_[i] = given > 0 ? 1 / std::sqrt(given) : shares_[i];
      if (shares_[i] > longest_cap_) {
        longest_cap_ = shares_[i];
        coefficient_ =
            given > 0 ? given : detail::clamp_coefficient(1 / longest_cap_ / longest_cap_);
      }
    }
    for (std::size_t i = 0; i < slots_.size(); ++i) {
      shares_[i] *= step_.lr(slots_[i]) / longest_cap_;
    }
  }

  /// Averages slope and curvature along the batch's own scaled gradient. False if not finite.
  bool measure_curvature(const detail::AdamKernels& kernels, StepReport& report) {
    if (!step_.has_curvature()) {
      // What an earlier closure showed is out of date.
      state_.numbers.erase("slope");
      state_.numbers.erase("curvature");
      return true;
    }
    // Near a unit vector, the product neither overflows nor underflows.
    const double length = std::sqrt(static_cast<double>(slots_.entries()));
    const double largest_lr = step_.largest_lr();
    for (std::size_t i = 0; i < slots_.size(); ++i) {
      scalars_[i].gain =
          shares_[i] / largest_lr * std::sqrt(correction(i, scalars_[i].beta2)) / length;
    }
    const detail::Bend bend = step_.bend_along(
        [&](const detail::Pack& pack) { return kernels.scaled_gradients(pack, scalars_); });
    const std::vector<double> values =
        detail::read_all({bend.slope, bend.curvature, bend.square_length});
    constexpr double kMemory = 0.8;
    state_.set("slope", kMemory * state_.number("slope", 0) + std::abs(values[0]) * length);
    state_.set("curvature",
               kMemory * state_.number("curvature", 0) + std::abs(values[1]) * length * length);
    report.curvature = values[1] / values[2];
    return std::isfinite(values[0]) && std::isfinite(values[1]);
  }

  Leeway leeway() const {
    // Curvature does not show what a trained layer has to lose, and in pretrained ResNets it is
    // high at steps that are right.
    if (std::any_of(slots_.begin(), slots_.end(), detail::came_trained)) {
      return {/*over_cap=*/1, /*over_overshoot=*/10};
    }
    // At the start it is low in most networks.
    const bool is_settled =
        number_ >= std::max(shared_.curvature_interval(), shared_.warmup_steps());
    return {/*over_cap=*/is_settled ? 2.0 : 1.0, /*over_overshoot=*/1};
  }

  /// The step size of the longest cap, under this slot's options.
  Stride stride_for(const Slot& slot, const Leeway& most) const {
    const double slope = state_.number("slope", 0);
    const double ratio = slope > 0 ? state_.number("curvature", 0) / slope : 0;
    const MethodOptions& options = options_of(slot);
    if (options.cubic_coefficient() > 0) {
      // In units of the slope, less the curvature that momentum lets the step ignore.
      const detail::CubicModel model{1, ratio / options.overshoot()};
      const double t = model.minimiser(coefficient_);
      return {t, model.curvature > coefficient_ * t ? Regime::Quadratic : Regime::Cubic};
    }
    // No curvature at all is a loss made of straight pieces, whose kinks it does not see.
    if (ratio == 0) {
      return {longest_cap_, Regime::Cubic};
    }
    // A step of 1 / ratio would minimise one batch's loss.
    const double t = std::min(std::clamp(1 / ratio, longest_cap_, most.over_cap * longest_cap_),
                              most.over_overshoot * options.overshoot() / ratio);
    return {t, t == longest_cap_ ? Regime::Cubic : Regime::Quadratic};
  }

  /// The mean step size over the entries of each group that moved.
  std::vector<double> effective_rates(const std::vector<double>& step_sizes) const {
    std::vector<double> rates(step_.groups().size());
    std::vector<double> entries(rates.size());
    for (std::size_t i = 0; i < slots_.size(); ++i) {
      const std::size_t group = slots_[i].group;
      const auto count = static_cast<double>(slots_[i].entries());
      entries[group] += count;
      rates[group] += (step_sizes[i] - rates[group]) * (count / entries[group]);
    }
    return rates;
  }

  Move descend(const detail::AdamKernels& kernels) {
    const Leeway most = leeway();
    std::vector<double> step_sizes(slots_.size());
    for (std::size_t i = 0; i < slots_.size(); ++i) {
      const double count = slots_[i].number("step");
      const auto warmup_steps = static_cast<double>(options_of(slots_[i]).warmup_steps());
      step_sizes[i] =
          stride_for(slots_[i], most).length * shares_[i] * (count / std::max(count, warmup_steps));
    }
    const auto update = [&](double fraction) {
      for (std::size_t i = 0; i < slots_.size(); ++i) {
        AdamScalars& own = scalars_[i];
        const double t = fraction * step_sizes[i];
        own.gain = t * std::sqrt(correction(i, own.beta2)) / correction(i, own.beta1);
        own.shrink = std::max(1 - t * decoupled_decay(slots_[i]), 0.0);
      }
      kernels.update(scalars_);
    };
    Move move = step_.apply(update, shared_.stay_finite(), kernels.moments());
    if (!move.moved()) {
      return move;
    }
    for (std::size_t i = 0; i < slots_.size(); ++i) {
      step_sizes[i] *= move.report.step_size;
      if (follows_layers_) {
        detail::note_layer_step(slots_[i], step_sizes[i], step_.lr(slots_[i]));
      }
    }
    const auto longest = std::max_element(step_sizes.begin(), step_sizes.end());
    move.report.step_size = *longest;
    move.report.regime = stride_for(slots_[longest - step_sizes.begin()], most).regime;
    move.report.effective_rates = effective_rates(step_sizes);
    return move;
  }

  detail::InPlaceStep& step_;
  detail::Slots& slots_;
  detail::State& state_;
  const MethodOptions& shared_;
  Decay decay_;
  std::int64_t number_;
  /// Whether any group takes its caps from its layers.
  bool follows_layers_;

  std::vector<AdamScalars> scalars_;
  /// Each slot's cap over the longest, times its `lr`.
  std::vector<double> shares_;
  double longest_cap_ = 0;
  /// The cubic coefficient of the longest cap.
  double coefficient_ = 0;
};

}  // namespace

Move CaCuAdam::update(detail::InPlaceStep& step) const {
  return AdamStep(step, options(), Decay::Coupled).take();
}

void CaCuAdam::complete_states(detail::Slots& slots) const {
  complete_adam_states(slots);
}

void CaCuAdamW::complete_states(detail::Slots& slots) const {
  complete_adam_states(slots);
}

bool CaCuAdamW::evaluates_once(const detail::State& state) const {
  return !options().stay_finite() && !measures_curvature(state, options().curvature_interval(),
                                                         any_lacks_coefficient(param_groups()));
}

Move CaCuAdamW::update(detail::InPlaceStep& step) const {
  return AdamStep(step, options(), Decay::Decoupled).take();
}

}  // namespace cacute
