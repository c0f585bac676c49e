#include <cacute/fitting/least_squares.h>

#include <ATen/ATen.h>
#include <ATen/ExpandUtils.h>
#include <ATen/Parallel.h>
#include <ATen/core/grad_mode.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <iterator>

#include "base/errors.h"
#include "fitting/endings.h"
#include "fitting/user_function.h"
#include "least_squares/covariance.h"
#include "least_squares/levenberg_marquardt.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

constexpr const char* kCaller = "least_squares";
constexpr std::int64_t kMostIterations = 2000;
/// SciPy's default. A lone fit of few parameters goes on, since the last digits cost it little.
constexpr double kLooserFtol = 1e-8;
/// On the host, a chunk has about so many residuals for each thread. With fewer the calls of the
/// function cost most, and with more its temporaries leave the cache.
constexpr std::int64_t kResidualsInChunk = std::int64_t{1} << 16;
/// A round costs much the same for a few fits as for many. So once only this share of a chunk is
/// left, those fits wait for the next chunk, and go on with it.
constexpr double kShareLeftOver = 0.25;

/// One call of `least_squares`, which takes its fits a chunk at a time.
class Fitting {
 public:
  Fitting(const StartForm& form, const BatchFunction& residuals, const BatchFunction& jacobian,
          const Tensors& args, const LeastSquaresOptions& options)
      : form_(form),
        args_(args),
        options_(options),
        criteria_(criteria_of(options,
                              form.is_batch() || form.size() > kFewParameters ? kLooserFtol : 0,
                              kMostIterations, kCaller)),
        loss_(options.loss, options.loss_scale),
        function_(form, checked(residuals), jacobian),
        limits_(form.limits(options)),
        x_(limits_.project(form.rows()).clone()) {}

  BatchResult run() {
    const at::NoGradGuard no_grad;
    const NoAutocastGuard no_autocast;
    const std::int64_t fits = form_.fits();
    states_.assign(fits, FitState(criteria_, 0, 0));
    if (options_.covariance) {
      covariance_ =
          at::full({fits, form_.size(), form_.size()}, StepReport::kUnknown, x_.options());
    }
    const std::int64_t chunk = form_.is_batch() && fits > 0 ? fits_in_chunk() : 1;
    Unfinished rest;
    for (std::int64_t next = 0; next < fits;) {
      while (next < fits && rest.size() < chunk) {
        rest.places.push_back(next++);
      }
      const Fits places = rest.places;
      rest = solve(std::move(rest), next < fits ? kShareLeftOver * static_cast<double>(chunk) : 0);
      if (options_.covariance) {
        Fits ended;
        std::set_difference(places.begin(), places.end(), rest.places.begin(), rest.places.end(),
                            std::back_inserter(ended));
        estimate_covariance(std::move(ended));
      }
      show_progress(options_, form_.is_batch() ? fmt::format("{} of {} fits have ended",
                                                             next - rest.size(), fits)
                                               : message_of(*states_[0].ending()));
    }
    return result();
  }

 private:
  struct Unfinished {
    std::int64_t size() const { return static_cast<std::int64_t>(places.size()); }

    Fits places;
    /// Of the first places. The others have not begun.
    LevenbergMarquardt::Progress progress;
  };

  BatchFunction checked(const BatchFunction& residuals) {
    if (!residuals) {
      refuse("{}: there is no function", kCaller);
    }
    return [this, residuals](const at::Tensor& x, const Tensors& args) {
      const at::Tensor output = residuals(x, args);
      at::Tensor real = joined_residuals({output}, form_.is_batch() ? x.size(0) : 0, kCaller);
      if (options_.weights.defined() && !root_weights_.defined()) {
        spread_weights(output);
      }
      return real;
    };
  }

  /// A view, so that weights which all fits share take no memory.
  void spread_weights(const at::Tensor& output) {
    const at::Tensor weights = options_.weights.detach();
    std::vector<std::int64_t> shape = output.sizes().vec();
    if (form_.is_batch()) {
      shape[0] = form_.fits();
    }
    if (!at::is_expandable_to(weights.sizes(), shape)) {
      refuse("{}: weights has shape [{}], which does not fit the residuals' [{}]", kCaller,
             fmt::join(weights.sizes(), ", "), fmt::join(shape, ", "));
    }
    // In a batch, a NaN is its own fit's failure.
    if (weights.is_complex() ||
        read((form_.is_batch() ? weights.lt(0) : ~weights.isfinite() | weights.lt(0)).any()) != 0) {
      refuse("{}: weights must be real, finite and not negative", kCaller);
    }
    root_weights_ = weights.to(x_.options()).sqrt().expand(shape);
    if (output.is_complex()) {
      shape.push_back(2);
      root_weights_ = root_weights_.unsqueeze(-1).expand(shape);
    }
    root_weights_ = form_.is_batch() ? root_weights_ : root_weights_.unsqueeze(0);
  }

  Recorder recorder_for(const Fits& places) const {
    Tensors args;
    for (const at::Tensor& arg : args_) {
      args.push_back(rows_of(arg, places));
    }
    return {function_.with(std::move(args)), limits_.of(places)};
  }

  std::int64_t fits_in_chunk() const {
    Recorder first = recorder_for({0});
    first.at(rows_of(x_, {0}), !function_.has_jacobian());
    const std::int64_t entries = std::max(first.count(), form_.size()) * form_.size();
    const std::int64_t by_memory = SumOfSquares::most_entries(options_.max_memory) / entries;
    const std::int64_t by_cache = kResidualsInChunk * at::get_num_threads() / first.count();
    return std::max<std::int64_t>(x_.is_cpu() ? std::min(by_memory, by_cache) : by_memory, 1);
  }

  at::Tensor root_weights_of(const Fits& places) const {
    const at::Tensor rows = rows_of(root_weights_, places);
    return rows.defined() ? rows.reshape({rows.size(0), -1}) : rows;
  }

  SumOfSquares problem_at(const at::Tensor& x, const Fits& places) {
    Recorder recorder = recorder_for(places);
    // The weights take their shape from the first call, which the recorder keeps.
    recorder.at(x, routes_.has_derivative && !function_.has_jacobian());
    return {
        std::move(recorder), routes_, options_.max_memory, {root_weights_of(places), loss_, {}}};
  }

  /// Goes on until at most `left_over` fits are unfinished, and returns those.
  Unfinished solve(Unfinished work, double left_over) {
    Fits& places = work.places;
    const at::Tensor start = rows_of(x_, places).clone();
    SumOfSquares problem = problem_at(start, places);
    LevenbergMarquardt solver(problem, criteria_, start, {});
    solver.resume(std::move(work.progress));
    while (retire_ended(solver, places)) {
      if (static_cast<double>(places.size()) <= left_over) {
        x_.index_copy_(0, as_index(places, x_), solver.x());
        return {places, solver.progress()};
      }
      const std::int64_t iterations = solver.states()[0].iterations();
      solver.round();
      if (form_.is_batch() || solver.states()[0].iterations() > iterations) {
        report(solver, places);
      }
    }
    if (!form_.is_batch() && states_[0].ending()->reason == Reason::Stuck) {
      problem.recorder().edge().throw_if_blocking();
    }
    return {};
  }

  /// Stores the fits that have ended, and drops them. False if none is left.
  bool retire_ended(LevenbergMarquardt& solver, Fits& places) {
    Fits ended;
    Fits ended_places;
    Fits other_places;
    for (std::size_t row = 0; row < places.size(); ++row) {
      FitState& fit_state = solver.states()[row];
      if (is_stopped_) {
        fit_state.end({Reason::Stopped});
      }
      if (fit_state.ending()) {
        states_[places[row]] = fit_state;
        ended.push_back(static_cast<std::int64_t>(row));
      }
      (fit_state.ending() ? ended_places : other_places).push_back(places[row]);
    }
    if (!ended.empty()) {
      x_.index_copy_(0, as_index(ended_places, x_), rows_of(solver.x(), ended));
      places = std::move(other_places);
      if (!places.empty()) {
        solver.keep(solver.running());
      }
    }
    return !places.empty();
  }

  void report(LevenbergMarquardt& solver, const Fits& places) {
    const std::vector<FitState>& states = solver.states();
    if (!form_.is_batch()) {
      show_iteration(options_, states[0].iterations(), states[0].loss());
    }
    if (!options_.callback) {
      return;
    }
    FitProgress progress{form_.to_user(solver.x()), gathered(states, &FitState::loss),
                         gathered(states, &FitState::iterations), as_index(places, x_)};
    if (!form_.is_batch()) {
      progress = {progress.x, progress.loss[0], progress.iterations[0], {}};
    }
    is_stopped_ = options_.callback(progress);
  }

  void estimate_covariance(Fits places) {
    places.erase(
        std::remove_if(places.begin(), places.end(),
                       [&](std::int64_t fit) { return !std::isfinite(states_[fit].loss()); }),
        places.end());
    if (places.empty()) {
      return;
    }
    const at::Tensor x = rows_of(x_, places);
    SumOfSquares problem = problem_at(x, places);
    const Jacobian root = problem.root_of_hessian(x);
    if (!root.is_matrix() ||
        form_.size() * form_.size() > SumOfSquares::most_entries(options_.max_memory)) {
      refuse("{}: the covariance of {} parameters from {} residuals would pass max_memory", kCaller,
             form_.size(), problem.recorder().count());
    }
    const Limits& limits = problem.limits();
    const at::Tensor is_fixed =
        limits.exist() ? limits.lower.eq(limits.upper) : at::zeros_like(x, at::kBool);
    const Spectrum spectrum =
        spectrum_of_gram(root.columns.masked_fill(is_fixed.unsqueeze(2), 0), root.precision);

    at::Tensor variances = at::ones({x.size(0), 1}, x.options());
    if (!options_.absolute_sigma) {
      const at::Tensor weights = root_weights_of(places);
      const at::Tensor rank = spectrum.is_null.logical_not().sum(1, true);
      const at::Tensor freedom =
          weights.defined() ? weights.ne(0).sum(1, true) - rank : problem.recorder().count() - rank;
      variances = (problem.residuals(x).square().sum(1, true) / freedom)
                      .masked_fill(freedom.le(0), Range::kInfinity);
    }
    covariance_.index_copy_(0, as_index(places, x_),
                            covariance_from(spectrum, variances, is_fixed));
  }

  template <typename Figure>
  at::Tensor gathered(const std::vector<FitState>& states,
                      Figure (FitState::*figure)() const) const {
    std::vector<Figure> figures(states.size());
    std::transform(states.begin(), states.end(), figures.begin(), std::mem_fn(figure));
    const at::Tensor host = at::tensor(figures);
    return host.is_floating_point() ? host.to(x_.options()) : host.to(x_.device());
  }

  BatchResult result() const {
    BatchResult result;
    result.x = form_.to_user(x_);
    result.loss = gathered(states_, &FitState::loss);
    result.initial_loss = gathered(states_, &FitState::first_loss);
    result.iterations = gathered(states_, &FitState::iterations);
    result.evaluations = gathered(states_, &FitState::evaluations);
    Fits converged;
    for (const FitState& fit_state : states_) {
      result.status.push_back(status_of(*fit_state.ending()));
      result.message.push_back(message_of(*fit_state.ending()));
      converged.push_back(result.status.back() == FitStatus::Converged ? 1 : 0);
    }
    result.converged = as_index(converged, x_).ne(0);
    if (covariance_.defined()) {
      result.covariance = covariance_.to(c10::toRealValueType(form_.type()));
      result.standard_errors = form_.to_user_as_real(covariance_.diagonal(0, 1, 2).sqrt());
    }
    return result;
  }

  const StartForm& form_;
  const Tensors& args_;
  const LeastSquaresOptions& options_;
  Criteria criteria_;
  RobustLoss loss_;
  UserFunction function_;
  Limits limits_;
  /// The starts, which the ends replace.
  at::Tensor x_;
  at::Tensor root_weights_;
  Routes routes_;
  bool is_stopped_ = false;
  std::vector<FitState> states_;
  at::Tensor covariance_;
};

}  // namespace
}  // namespace cacute::detail

namespace cacute {

FitResult least_squares(const FitFunction& residuals, const at::Tensor& start,
                        const LeastSquaresOptions& options, const FitFunction& jacobian) {
  const detail::StartForm form(start, /*is_batch=*/false, detail::kCaller);
  const detail::Tensors no_args;
  const BatchResult all = detail::Fitting(form, detail::without_args(residuals),
                                          detail::without_args(jacobian), no_args, options)
                              .run();
  return {all.x,
          detail::read(all.loss[0]),
          detail::read(all.initial_loss[0]),
          all.status[0] == FitStatus::Converged,
          all.status[0],
          all.message[0],
          all.iterations[0].item<std::int64_t>(),
          all.evaluations[0].item<std::int64_t>(),
          options.covariance ? all.covariance[0] : at::Tensor(),
          all.standard_errors};
}

BatchResult batched_least_squares(const BatchFunction& residuals, const at::Tensor& start,
                                  const std::vector<at::Tensor>& args,
                                  const LeastSquaresOptions& options,
                                  const BatchFunction& jacobian) {
  const detail::StartForm form(start, /*is_batch=*/true, detail::kCaller);
  for (const at::Tensor& arg : args) {
    if (!arg.defined() || arg.dim() == 0 || arg.size(0) != form.fits()) {
      detail::refuse(
          "{}: each tensor in args must have a row for each of the {} fits, got shape [{}]. "
          "Let the function capture what all fits share",
          detail::kCaller, form.fits(), fmt::join(arg.sizes(), ", "));
    }
  }
  return detail::Fitting(form, residuals, jacobian, args, options).run();
}

}  // namespace cacute
