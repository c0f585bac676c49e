#include "fitting/attempts.h"

#include <fmt/format.h>

#include <cmath>
#include <utility>

#include "fitting/endings.h"
#include "fitting/new_starts.h"
#include "optimality/optimality_check.h"
#include "optimality/residual_surface.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// A round costs much the same for a few fits as for many. So once only this share of a chunk is
/// left, those fits wait for the next chunk, and go on with it.
constexpr double kShareLeftOver = 0.25;

/// Few fits of a few parameters need so many iterations.
constexpr std::int64_t kLongestRun = 250;

/// Sets these rows of `all`, which others may share.
void set_rows(at::Tensor& all, const Fits& places, const at::Tensor& rows) {
  if (rows.size(0) == all.size(0)) {
    all = rows.clone();
  } else {
    all.index_copy_(0, as_index(places, all), rows);
  }
}

}  // namespace

Attempts::Attempts(FitProblems& problems, FitErrors& errors, const Criteria& criteria)
    : problems_(problems),
      errors_(errors),
      criteria_(criteria),
      later_criteria_(criteria),
      x_(problems.starts().clone()),
      next_(x_.clone()),
      states_(problems.form().fits(), FitState(criteria_, 0, 0)),
      lines_(problems.options()) {
  if (x_.size(1) <= kFewParameters) {
    criteria_.ends_drift = true;
    criteria_.longest_run = later_criteria_.longest_run = kLongestRun;
  }
  // That saves a solve. The few fits for which it is too much go on after their optimality check.
  criteria_.trusted_damping = problems.form().is_batch() ? 1e-6 : 0;
  later_criteria_.xtol = later_criteria_.gtol = 0;
}

void Attempts::run(const Fits& all) {
  attempt(all, Way::Plain);
  if (x_.size(1) <= kMostExaminedParameters) {
    try_again(all);
  }
  for (const std::int64_t fit : ended_for(all, {Reason::RanAway})) {
    states_[fit].conclude(runaway_at(x_[fit], states_[fit].loss()));
  }
  if (!problems_.form().is_batch() && states_[0].iterations() == 0 &&
      is_failure(status_of(*states_[0].ending()))) {
    edge_.throw_if_blocking();
  }
}

void Attempts::try_again(const Fits& all) {
  const auto failed = [&] {
    return ended_for(all, {Reason::Drifting, Reason::Improvable, Reason::Stuck, Reason::Died,
                           Reason::Merged, Reason::RanAway, Reason::DerivativeNotFinite});
  };
  const at::Tensor& starts = problems_.starts();
  retry(failed(), starts, Way::LinearFirst);
  retry(failed(), starts, Way::BySizes);
  // Its valley may lead somewhere after all.
  attempt(ended_for(all, {Reason::Drifting}), Way::Plain);
  retry(ended_for(all, {Reason::Died, Reason::Merged}), next_, Way::LinearFirst);
  const Fits merged = ended_for(all, {Reason::Merged});
  for (const std::int64_t fit : merged) {
    next_[fit].copy_(mirrored(x_[fit], starts[fit], states_[fit].ending()->parameters));
  }
  if (!merged.empty()) {
    retry(merged, problems_.limits().project(next_), Way::LinearFirst);
  }
}

Fits Attempts::ended_for(const Fits& places, std::initializer_list<Reason> reasons) const {
  return fits_where(places, [&](std::int64_t fit) {
    return std::find(reasons.begin(), reasons.end(), states_[fit].ending()->reason) !=
           reasons.end();
  });
}

void Attempts::attempt(Fits places, Way way) {
  if (way == Way::LinearFirst) {
    problems_.in_chunks(places, [this](const Fits& chunk) {
      const at::Tensor x = rows_of(x_, chunk);
      SumOfSquares problem = problems_.at(x, chunk);
      set_rows(x_, chunk, with_linear_parameters_fitted(problem, x));
    });
  }
  for (int round = 1; !places.empty(); ++round) {
    solve(places, way);
    problems_.in_chunks(ended_for(places, {Reason::Settled}),
                        [this](const Fits& chunk) { examine(chunk); });
    places = ended_for(places, {Reason::Improvable});
    if (round == kMostRestarts || places.empty()) {
      return;
    }
    set_rows(x_, places, rows_of(next_, places));
  }
}

void Attempts::retry(const Fits& places, const at::Tensor& starts, Way way) {
  if (places.empty() || is_stopped_) {
    return;
  }
  const std::vector<FitState> earlier = items_at(states_, places);
  const at::Tensor earlier_x = rows_of(x_, places).clone();
  const at::Tensor earlier_next = rows_of(next_, places).clone();
  set_rows(x_, places, rows_of(starts, places));
  attempt(places, way);
  const Fits worse = rows_where(places.size(), [&](std::size_t row) {
    const FitState& now = states_[places[row]];
    const Ending& ending = *now.ending();
    // An optimum counts for more than a failure with the same loss.
    const double margin = status_of(ending) == FitStatus::Converged ? kLooserFtol * now.loss() : 0;
    return !(now.loss() - margin < earlier[row].loss());
  });
  for (const std::int64_t row : worse) {
    states_[places[row]].fall_back_on(earlier[row]);
    errors_.forget(places[row]);
  }
  if (!worse.empty()) {
    set_rows(x_, items_at(places, worse), rows_of(earlier_x, worse));
    set_rows(next_, items_at(places, worse), rows_of(earlier_next, worse));
  }
}

void Attempts::solve(const Fits& places, Way way) {
  const std::int64_t chunk = problems_.fits_in_chunk();
  Unfinished rest;
  for (std::size_t next = 0; next < places.size();) {
    while (next < places.size() && rest.size() < chunk) {
      rest.places.push_back(places[next++]);
    }
    const double left_over = next < places.size() ? kShareLeftOver * static_cast<double>(chunk) : 0;
    rest = solve_chunk(std::move(rest), left_over, way);
    show_ended();
  }
  is_first_solve_ = false;
}

Attempts::Unfinished Attempts::solve_chunk(Unfinished work, double left_over, Way way) {
  Fits& places = work.places;
  const at::Tensor start = rows_of(x_, places).clone();
  SumOfSquares problem = problems_.at(start, places);
  errors_.prepare();
  LevenbergMarquardt solver(
      problem, is_first_solve_ ? criteria_ : later_criteria_, start,
      {{}, 0, {}, way == Way::BySizes ? rows_of(problems_.starts(), places) : at::Tensor()});
  for (std::size_t row = 0; row < places.size() && !is_first_solve_; ++row) {
    solver.states()[row].count_from(states_[places[row]]);
  }
  solver.resume(std::move(work.progress));
  Unfinished rest;
  while (retire_ended(solver, places)) {
    if (static_cast<double>(places.size()) <= left_over) {
      set_rows(x_, places, solver.x());
      rest = {places, solver.progress()};
      break;
    }
    const std::int64_t iterations = solver.states()[0].iterations();
    solver.round();
    if (problems_.form().is_batch() || solver.states()[0].iterations() > iterations) {
      report(solver, places);
    }
    // On a GPU, one chunk may be the whole batch.
    if (problems_.options().progress_interval > 0) {
      show_ended();
    }
  }
  if (is_first_solve_) {
    edge_ = problem.recorder().edge();
  }
  accept_clear_minima(problem.recorder().epsilon());
  return rest;
}

bool Attempts::retire_ended(LevenbergMarquardt& solver, Fits& places) {
  std::vector<FitState>& states = solver.states();
  const Fits ended = rows_where(places.size(), [&](std::size_t row) {
    if (is_stopped_) {
      states[row].end({Reason::Stopped});
    }
    return states[row].ending().has_value();
  });
  if (ended.empty()) {
    return true;
  }
  ended_ += static_cast<std::int64_t>(ended.size());
  const Fits ended_places = items_at(places, ended);
  for (const std::int64_t row : ended) {
    states_[places[row]] = states[row];
  }
  set_rows(x_, ended_places, rows_of(solver.x(), ended));
  if (x_.size(1) <= kMostExaminedParameters) {
    settled_.push_back({ended_places, solver.last_linearization(ended)});
  }
  const Fits running = solver.running();
  places = items_at(places, running);
  if (!places.empty()) {
    solver.keep(running);
  }
  return !places.empty();
}

void Attempts::show_ended() {
  if (problems_.form().is_batch() && is_first_solve_) {
    lines_.show(ended_, problems_.form().fits(), "fits");
  }
}

void Attempts::report(LevenbergMarquardt& solver, const Fits& places) {
  const StartForm& form = problems_.form();
  const LeastSquaresOptions& options = problems_.options();
  const std::vector<FitState>& states = solver.states();
  if (!form.is_batch()) {
    show_iteration(options, states[0].iterations(), states[0].loss());
  }
  if (!options.callback) {
    return;
  }
  FitProgress progress{form.to_user(solver.x()), gathered(states, &FitState::loss, x_),
                       gathered(states, &FitState::iterations, x_), as_index(places, x_)};
  if (!form.is_batch()) {
    progress = {progress.x, progress.loss[0], progress.iterations[0], {}};
  }
  is_stopped_ = options.callback(progress);
}

// The last Jacobian is at most one negligible step old, so it serves for the covariance too.
void Attempts::accept_clear_minima(double epsilon) {
  Reading reading;
  for (auto& [places, models] : settled_) {
    for (at::Tensor* tensor : {&models.x, &models.gradients, &models.grams}) {
      if (models.grams.defined()) {
        reading.add(*tensor, *tensor);
      }
    }
  }
  reading.finish();
  const std::int64_t n = x_.size(1);
  const bool gives_errors = problems_.is_sum_of_squares() && criteria_.ftol <= kLooserFtol;
  std::optional<HessianInverse> inverse;
  std::vector<bool> is_fixed(n);
  std::vector<bool> is_held(n);
  for (const auto& [places, models] : std::exchange(settled_, {})) {
    if (!models.grams.defined()) {
      continue;
    }
    inverse.emplace(n, detail::epsilon(x_.scalar_type()));
    const Limits limits = problems_.limits().of(places).on_host();
    const PerFit points = problems_.points_of(places);
    for (std::int64_t row = 0; row < static_cast<std::int64_t>(places.size()); ++row) {
      FitState& fit_state = states_[places[row]];
      const PlainModel model{
          models.x.data_ptr<double>() + row * n, models.gradients.data_ptr<double>() + row * n,
          models.grams.data_ptr<double>() + row * n * n, fit_state.loss(), epsilon};
      const double free = mark_fixed(limits, row, is_fixed);
      is_held = is_fixed;
      for (std::int64_t j = 0; j < n && limits.exist(); ++j) {
        const at::Tensor& bounds = model.gradient[j] > 0 ? limits.lower : limits.upper;
        is_held[j] = is_fixed[j] || (model.gradient[j] != 0 &&
                                     model.x[j] == bounds.data_ptr<double>()[row * n + j]);
      }
      const auto invert = [&, &models = models](const std::vector<bool>& is_left_out) {
        return inverse->invert(model.hessian, is_left_out, models.precisions[row]);
      };
      if (fit_state.ending()->reason != Reason::Settled || !invert(is_held)) {
        continue;
      }
      if (std::optional<Ending> ending = clear_minimum(model, is_held, *inverse, criteria_.ftol)) {
        fit_state.conclude(std::move(*ending));
        if (gives_errors && (is_held == is_fixed || invert(is_fixed))) {
          errors_.note(places[row], *inverse, fit_state.loss(), points[row] - free);
        }
      }
    }
  }
}

void Attempts::examine(const Fits& places) {
  const at::Tensor x = rows_of(x_, places);
  SumOfSquares problem = problems_.at(x, places);
  ResidualSurface surface(problem, x);
  OptimalityResults results = check_optimality(surface, criteria_);
  for (std::size_t row = 0; row < places.size(); ++row) {
    states_[places[row]].conclude(std::move(results.endings[row]));
  }
  set_rows(next_, places, problem.recorder().function().rounded(beside(results.next, x)));
}

}  // namespace cacute::detail
