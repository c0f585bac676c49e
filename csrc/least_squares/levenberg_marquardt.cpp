#include "least_squares/levenberg_marquardt.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "libtorch/operators.h"
#include "vectors/algebra.h"
#include "vectors/box.h"

namespace cacute::detail {
namespace {

/// A correction costs an evaluation and a solve with the factors at hand. Beside a large matrix's
/// factorisation that is next to nothing.
constexpr int kMostCorrections = 3;
constexpr int kMostCorrectionsIfLarge = 10;
/// A correction longer than this share of its step shows that the expansion does not hold.
constexpr double kLongestCorrection = 0.75;
/// How often a step is solved again with the entries that it took past a bound fixed there.
constexpr int kMostBoundPasses = 3;

}  // namespace

LevenbergMarquardt::LevenbergMarquardt(SumOfSquares& problem, const Criteria& criteria,
                                       at::Tensor x, Start start)
    : problem_(problem),
      rates_(std::move(start.rates)),
      sizes_(std::move(start.sizes)),
      x_(std::move(x)),
      values_(problem.values(x_)),
      scales_(std::move(start.scales)),
      moved_(all_fits(x_.size(0))) {
  PerFit losses;
  Reading reading;
  problem.read_losses(reading, values_, moved_, losses);
  reading.finish();
  states_.reserve(losses.size());
  for (const double loss : losses) {
    states_.emplace_back(criteria, loss, start.damping);
  }
  scales_.share_among(problem.network_entries(x_));
}

Fits LevenbergMarquardt::running() const {
  return rows_where(states_.size(), [&](std::size_t fit) { return !states_[fit].ending(); });
}

void LevenbergMarquardt::round() {
  linearize();
  const Fits fits = running();
  if (fits.empty()) {
    return;
  }
  Trial trial = try_steps(fits);
  accelerate(trial);
  conclude(trial);
}

void LevenbergMarquardt::keep(const Fits& fits) {
  system_.reset();
  problem_.keep(fits);
  x_ = rows_of(x_, fits);
  sizes_ = rows_of(sizes_, fits);
  rates_ = rows_of(rates_, fits);
  values_ = rows_of(values_, fits);
  for (std::size_t row = 0; row < fits.size(); ++row) {
    if (static_cast<std::int64_t>(row) != fits[row]) {
      states_[row] = std::move(states_[fits[row]]);
    }
  }
  states_.erase(states_.begin() + static_cast<std::ptrdiff_t>(fits.size()), states_.end());
  scales_.keep(fits);
  moved_ = rows_where(fits.size(), [&](std::size_t row) {
    return std::binary_search(moved_.begin(), moved_.end(), fits[row]);
  });
}

void LevenbergMarquardt::resume(Progress progress) {
  const auto resumed = static_cast<std::int64_t>(progress.states.size());
  if (resumed == 0) {
    return;
  }
  std::copy(progress.states.begin(), progress.states.end(), states_.begin());
  scales_ = std::move(progress.scales);
  scales_.add_fits(x_.size(0) - resumed);
  progress.moved.insert(progress.moved.end(), moved_.begin() + resumed, moved_.end());
  moved_ = std::move(progress.moved);
}

LevenbergMarquardt::Linearization LevenbergMarquardt::last_linearization(const Fits& fits) const {
  if (!system_ || is_rough_) {
    return {};
  }
  return {rows_of(linearized_x_, fits), rows_of(gradient_, fits), system_->gram(fits),
          items_at(precisions_, fits)};
}

// No entry may expect to remove the whole residual by moving less than its own size. Far from the
// data that makes the damping act on relative changes, and near them it leaves the columns' scales.
at::Tensor LevenbergMarquardt::floors(const at::Tensor& x, const at::Tensor& sizes) const {
  PerFit norms;
  for (const FitState& fit_state : states_) {
    norms.push_back(std::sqrt(2 * fit_state.loss()));
  }
  return as_column(norms, x) / at::maximum(x.abs(), sizes.abs().masked_fill_(sizes.eq(0), 1));
}

void LevenbergMarquardt::linearize() {
  if (system_ && linearized_x_.is_same(x_)) {
    return;
  }
  system_.reset();
  linearized_x_ = x_;
  tangent_ = problem_.tangent_at(values_);
  const bool may_be_rough = !problem_.recorder().function().is_batch() && states_[0].is_far_out() &&
                            problem_.recorder().epsilon() <= epsilon(at::kDouble);
  double precision = 0;
  at::Tensor is_held;
  // These are on the host.
  at::Tensor norms;
  at::Tensor gradient;
  at::Tensor free_gradient;
  at::Tensor x;
  at::Tensor first_sizes;
  problem_.jacobian_checks().run([&](Reading& reading) {
    const Jacobian jacobian = problem_.jacobian(
        x_, tangent_, may_be_rough ? Linearizer::Quality::Rough : Linearizer::Quality::Usual);
    system_ = system_for(jacobian, checks_);
    has_matrix_ = jacobian.is_matrix();
    is_rough_ = jacobian.is_rough;
    precision = jacobian.precision;
    precisions_ = jacobian.precisions();
    gradient_ = system_->transposed_times(tangent_.residuals, all_fits(x_.size(0)));

    is_held = rates_.defined() ? rates_.eq(0) : at::Tensor();
    const at::Tensor lengths = without(is_held, jacobian.column_norms(tangent_.residuals));
    if (const Limits& limits = problem_.limits(); limits.exist()) {
      const at::Tensor is_pressed = held_by_bounds(x_, gradient_, limits.lower, limits.upper);
      is_held = is_held.defined() ? is_held | is_pressed : is_pressed;
    }
    reading.add(lengths, norms);
    reading.add(gradient_, gradient);
    if (is_held.defined()) {
      reading.add(without(is_held, gradient_), free_gradient);
    }
    reading.add(x_, x);
    if (sizes_.defined()) {
      reading.add(sizes_, first_sizes);
    }
    scales_.read_steps(reading);
  });
  scales_.update(std::exchange(moved_, {}), norms, gradient,
                 sizes_.defined() ? floors(x, first_sizes) : at::Tensor(), x_);
  units_ = without(is_held, scales_.inverses());

  free_gradient = is_held.defined() ? free_gradient : gradient;
  const PerFit sizes = row_norms(x);
  const PerFit scaled_sizes = row_norms_of_product(x, norms);
  const PerFit damped_sizes =
      sizes_.defined() ? row_norms_of_product(x, on_host(scales_.values())) : scaled_sizes;
  const PerFit slopes = row_norms(free_gradient);
  const PerFit scaled_slopes = row_norms_of_product(free_gradient, scales_.inverses_on_host());
  for (std::size_t fit = 0; fit < states_.size(); ++fit) {
    states_[fit].note_survey({static_cast<double>(x_.size(1)), sizes[fit], scaled_sizes[fit],
                              damped_sizes[fit], slopes[fit], scaled_slopes[fit],
                              problem_.recorder().epsilon(), precision});
  }
}

at::Tensor LevenbergMarquardt::solve(const at::Tensor& units, const at::Tensor& b,
                                     const Fits& fits) {
  PerFit dampings;
  dampings.reserve(states_.size());
  for (const FitState& fit_state : states_) {
    dampings.push_back(fit_state.ending() ? 1 : fit_state.damping());
  }
  system_->factor(units, dampings, fits);
  const at::Tensor step = system_->solve(b, fits);
  return rates_.defined() ? step * rows_of(rates_, fits) : step;
}

at::Tensor LevenbergMarquardt::damped_step(const Fits& fits) {
  at::Tensor step = solve(units_, rows_of(tangent_.residuals, fits), fits);
  Fits rows =
      rows_where(fits.size(), [&](std::size_t row) { return states_[fits[row]].must_stay_near(); });
  while (!rows.empty()) {
    const Fits near = items_at(fits, rows);
    const PerFit lengths = row_norms(rows_of(step, rows) * rows_of(scales_.values(), near));
    rows = items_at(rows, rows_where(rows.size(), [&](std::size_t i) {
                      return states_[near[i]].shortens(lengths[i]);
                    }));
    if (const Fits again = items_at(fits, rows); !again.empty()) {
      step = with_rows(step, rows, solve(units_, rows_of(tangent_.residuals, again), again));
    }
  }
  return step;
}

// Clipping alone would spoil the other entries, which counted on the whole step.
at::Tensor LevenbergMarquardt::within_bounds(at::Tensor step, const Fits& fits) {
  const Limits limits = problem_.limits().of(fits);
  const at::Tensor x = rows_of(x_, fits);
  at::Tensor units = rows_of(units_, fits);
  at::Tensor fixed_part = at::zeros_like(step);
  for (int pass = 0; pass < kMostBoundPasses; ++pass) {
    const at::Tensor end = x + step;
    const at::Tensor is_outside = (end.lt(limits.lower) | end.gt(limits.upper)) & units.gt(0);
    if (!checks_.any(is_outside)) {
      break;
    }
    fixed_part = at::where(is_outside, limits.project(end) - x, fixed_part);
    units = without(is_outside, units);
    const at::Tensor rest = rows_of(tangent_.residuals, fits) + system_->times(fixed_part, fits);
    // Twice the way, so that rounding cannot leave an entry just short of its bound.
    step = solve(with_rows(units_, fits, units), rest, fits).add_(fixed_part, 2);
  }
  return step;
}

at::Tensor LevenbergMarquardt::landing(const at::Tensor& step, const Fits& fits) const {
  // A solve that has overflowed must not send NaN to the function.
  const at::Tensor end = moved_by(rows_of(x_, fits), step);
  return problem_.recorder().function().rounded(problem_.limits().of(fits).project(end));
}

LevenbergMarquardt::Trial LevenbergMarquardt::try_steps(const Fits& fits) {
  Trial trial;
  trial.fits = fits;
  PerFit slopes;
  PerFit rises;
  PerFit lengths;
  PerFit scaled_lengths;
  const auto stage = [&](Reading& reading) {
    const at::Tensor wish = damped_step(fits);
    trial.x = landing(problem_.limits().exist() ? within_bounds(wish, fits) : wish, fits);
    const at::Tensor start = rows_of(x_, fits);
    trial.x = checks_.unless_wrong(trial.x, start);
    trial.step = difference(trial.x, start);
    read_dots(reading, rows_of(gradient_, fits), trial.step, slopes);
    read_losses(reading, system_->times(trial.step, fits), rises);
    read_norms(reading, trial.step, lengths);
    read_norms_of_product(reading, trial.step, rows_of(scales_.values(), fits), scaled_lengths);
    trial.values = problem_.try_at(trial.x, x_, fits);
    problem_.read_losses(reading, trial.values, fits, trial.losses);
  };
  // Shortening a step changes its fit's state, so it cannot be done again.
  checks_.run(stage, /*must_wait=*/std::any_of(fits.begin(), fits.end(), [&](std::int64_t fit) {
                return states_[fit].must_stay_near();
              }));
  for (std::size_t row = 0; row < fits.size(); ++row) {
    states_[fits[row]].count_evaluation();
    trial.forecasts.push_back({-slopes[row] - rises[row], lengths[row], scaled_lengths[row]});
  }
  return trial;
}

void LevenbergMarquardt::accelerate(Trial& trial) {
  PerFit longest;
  for (const Forecast& forecast : trial.forecasts) {
    longest.push_back(kLongestCorrection * forecast.scaled_length);
  }
  Fits rows = all_fits(trial.x.size(0));
  const bool is_large = has_matrix_ && x_.size(1) > kFewParameters;
  for (int count = 0; count < (is_large ? kMostCorrectionsIfLarge : kMostCorrections); ++count) {
    rows =
        items_at(rows, rows_where(rows.size(), [&](std::size_t i) {
                   const FitState& state = states_[trial.fits[rows[i]]];
                   return state.has_evaluation_left() &&
                          state.wants_correction(trial.forecasts[rows[i]], trial.losses[rows[i]]);
                 }));
    if (rows.empty()) {
      return;
    }
    rows = correct(trial, rows, longest);
  }
}

// What the residuals at a trial have beyond the linear model is half their second derivative along
// the step. Solving for it gives half the geodesic acceleration, with no probe of its own.
Fits LevenbergMarquardt::correct(Trial& trial, const Fits& rows, PerFit& longest) {
  const Fits fits = items_at(trial.fits, rows);
  const at::Tensor taken = difference(rows_of(trial.x, rows), rows_of(x_, fits));
  const at::Tensor bend = difference(
      difference(tangent_.at(rows_of(trial.values, rows), fits), rows_of(tangent_.residuals, fits)),
      system_->times(taken, fits));
  at::Tensor step = rows_of(trial.step, rows) + system_->solve(bend, fits);
  const at::Tensor change = difference(step, taken) * rows_of(scales_.values(), fits);
  Reading reading;
  PerFit changes;
  read_norms(reading, change, changes);
  const auto is_trusted = [&](std::size_t i) { return changes[i] <= longest[rows[i]]; };

  // So as not to wait, a device evaluates all, and those that it does not trust where they were.
  const Fits tried =
      reading.is_pending() ? all_fits(step.size(0)) : rows_where(rows.size(), is_trusted);
  if (tried.empty()) {
    return {};
  }
  if (reading.is_pending()) {
    const at::Tensor lengths = (change * change).sum(1, /*keepdim=*/true).sqrt();
    step = at::where(lengths.le(as_column(items_at(longest, rows), step)), step, taken);
  }
  const Fits tried_fits = items_at(fits, tried);
  const at::Tensor x = landing(rows_of(step, tried), tried_fits);
  const at::Tensor values = problem_.try_at(x, x_, tried_fits);
  PerFit losses;
  problem_.read_losses(reading, values, tried_fits, losses);
  reading.finish();

  Fits better;
  Fits improved;
  for (std::size_t k = 0; k < tried.size(); ++k) {
    const std::int64_t row = rows[tried[k]];
    if (!is_trusted(tried[k])) {
      continue;
    }
    states_[trial.fits[row]].count_evaluation();
    longest[row] = changes[tried[k]];
    if (losses[k] < trial.losses[row]) {
      trial.losses[row] = losses[k];
      better.push_back(static_cast<std::int64_t>(k));
      improved.push_back(row);
    }
  }
  trial.x = with_rows(trial.x, improved, rows_of(x, better));
  trial.values = with_rows(trial.values, improved, rows_of(values, better));
  return improved;
}

PerFit LevenbergMarquardt::undamped_decreases(const Trial& trial) {
  const Fits rows = rows_where(trial.fits.size(), [&](std::size_t row) {
    const FitState& fit_state = states_[trial.fits[row]];
    return fit_state.doubts_damping() && fit_state.is_negligible(trial.forecasts[row]);
  });
  PerFit decreases(trial.fits.size());
  if (rows.empty()) {
    return decreases;
  }
  const Fits fits = items_at(trial.fits, rows);
  PerFit dampings(states_.size(), 1);
  for (const std::int64_t fit : fits) {
    dampings[fit] = states_[fit].least_damping();
  }
  PerFit slopes;
  checks_.run([&](Reading& reading) {
    system_->factor(units_, dampings, fits);
    read_dots(reading, rows_of(gradient_, fits),
              system_->solve(rows_of(tangent_.residuals, fits), fits), slopes);
  });
  for (std::size_t i = 0; i < rows.size(); ++i) {
    decreases[rows[i]] = -slopes[i] / 2;
  }
  return decreases;
}

void LevenbergMarquardt::conclude(const Trial& trial) {
  const PerFit undamped = undamped_decreases(trial);
  const Fits accepted = rows_where(trial.fits.size(), [&](std::size_t row) {
    FitState& fit_state = states_[trial.fits[row]];
    const Forecast& forecast = trial.forecasts[row];
    problem_.recorder().edge().note_change(trial.losses[row] - fit_state.loss(), fit_state.noise());
    return fit_state.is_negligible(forecast)
               ? fit_state.judge_negligible(forecast, trial.losses[row], undamped[row])
               : fit_state.judge(forecast, trial.losses[row]);
  });
  if (accepted.empty()) {
    return;
  }
  moved_ = items_at(trial.fits, accepted);
  const at::Tensor x = rows_of(trial.x, accepted);
  const at::Tensor values = rows_of(trial.values, accepted);
  // Without a matrix, the old Jacobian's graph is gone.
  const at::Tensor step = has_matrix_ ? difference(x, rows_of(x_, moved_)) : at::zeros_like(x);
  scales_.note_step(
      moved_, step,
      has_matrix_ ? system_->transposed_times(tangent_.at(values, moved_), moved_) : step);
  x_ = with_rows(x_, moved_, x);
  values_ = with_rows(values_, moved_, values);
}

}  // namespace cacute::detail
