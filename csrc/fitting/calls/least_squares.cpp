#include <cacute/fitting/least_squares.h>

#include <ATen/core/grad_mode.h>

#include <utility>

#include "fitting/attempts.h"
#include "fitting/batch_rows.h"
#include "fitting/calls/results.h"
#include "fitting/endings.h"
#include "inference/goodness.h"
#include "inference/profile.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

constexpr const char* kCaller = "least_squares";
constexpr std::int64_t kMostFitIterations = 2000;

/// The arguments of one call.
struct Request {
  StartForm form;
  BatchFunction residuals;
  BatchFunction jacobian;
  Tensors args;
  LeastSquaresOptions options;
};

Refit refit_of(Request request, Starts base);

/// One run from one set of starts. The request must outlive it.
class Fitting {
 public:
  Fitting(const Request& request, const Starts& starts)
      : request_(request),
        form_(request.form),
        problems_(form_, request.residuals, request.jacobian, request.args, request.options,
                  starts),
        errors_(problems_),
        attempts_(problems_, errors_,
                  criteria_of(request.options, default_ftol(), kMostFitIterations, kCaller)) {}

  Refitted refit(const Fits& fits) {
    const at::NoGradGuard no_grad;
    const NoAutocastGuard no_autocast;
    attempts_.run(fits);
    return {on_host(rows_of(attempts_.x(), fits)), summaries_of(fits)};
  }

  /// `search` is null unless the starts come from one.
  template <typename Result>
  Result run(const BestStarts* search) {
    Result result;
    {
      const at::NoGradGuard no_grad;
      const NoAutocastGuard no_autocast;
      if (form_.is_batch()) {
        check_rows_are_independent(problems_);
      }
      attempts_.run(all_fits(form_.fits()));
      result.residuals = problems_.residuals_at(attempts_.x());
      errors_.complete(attempts_.x(), attempts_.states());
      if (request_.jacobian && problems_.routes().has_wrong_derivative) {
        warn_of_wrong_derivative(request_.options, kCaller);
      }
      fill_shared_fields(result);
      fill_own_fields(result, search);
    }
    if (needs_gradient(request_.options, problems_.needs_gradient())) {
      result.x = form_.to_user(x_with_gradient());
    }
    return result;
  }

 private:
  /// The gradient of x is that of the exact optimum, so x must be there too.
  double default_ftol() const {
    const bool is_dear = form_.is_batch() || form_.size() > kFewParameters;
    return is_dear && !needs_gradient(request_.options, problems_.needs_gradient()) ? kLooserFtol
                                                                                    : 0;
  }

  std::vector<RunSummary> summaries_of(const Fits& fits) const {
    std::vector<RunSummary> summaries;
    summaries.reserve(fits.size());
    for (const std::int64_t fit : fits) {
      const FitState& state = attempts_.states()[fit];
      summaries.push_back({state.loss(), state.first_loss(), state.iterations(),
                           state.evaluations(),
                           status_of(*state.ending()) == FitStatus::Converged});
    }
    return summaries;
  }

  template <typename Result>
  void fill_shared_fields(Result& result) {
    const at::Tensor& x = attempts_.x();
    const Fits all = all_fits(form_.fits());
    static_cast<FitSetting&>(result) = setting_of(request_.options);
    result.loss_name = request_.options.loss;
    result.has_estimated_variance = problems_.estimates_variance();
    result.x = form_.to_user(x);
    result.slow_operation = problems_.routes().obstacle.value_or("");
    const at::Tensor covariance = errors_.covariance();
    if (covariance.defined()) {
      result.covariance = covariance.to(c10::toRealValueType(form_.type()), false, /*copy=*/true);
      result.standard_errors = form_.to_user_as_real(covariance.diagonal(0, 1, 2).sqrt());
    }
    summaries_ = summaries_of(all);
    const PerFit points = problems_.points_of(all);
    const Limits& limits = problems_.limits();
    const PerFit free = limits.count_free(x);
    Optima optima{x, limits, covariance, summaries_, {}, problems_.epsilon()};
    for (const std::int64_t fit : all) {
      goodness_.push_back(
          {summaries_[fit].loss, points[fit], free[fit], result.has_estimated_variance});
      optima.freedoms.push_back(result.has_estimated_variance ? goodness_[fit].freedom()
                                                              : Range::kInfinity);
    }
    Request again = request_;
    again.options = for_profile(request_.options);
    result.profile = profiler_of(std::move(optima), refit_of(std::move(again), {x, limits}));
  }

  void fill_own_fields(FitResult& result, const BestStarts* search) const {
    const RunSummary summary = counted_from(search, 0, summaries_[0]);
    result.loss = summary.loss;
    result.initial_loss = summary.initial_loss;
    result.iterations = summary.iterations;
    result.evaluations = summary.evaluations;
    result.agreeing_starts = search != nullptr ? search->agreeing[0] : 1;
    result.covariance = result.covariance.defined() ? result.covariance[0] : at::Tensor();
    result.degrees_of_freedom = static_cast<std::int64_t>(goodness_[0].freedom());
    result.chi_square = goodness_[0].chi_square();
    result.reduced_chi_square = goodness_[0].reduced_chi_square();
    result.aic = goodness_[0].aic();
    result.bic = goodness_[0].bic();
    tell_ending(*attempts_.states()[0].ending(), request_.options, kCaller, result);
  }

  void fill_own_fields(BatchResult& result, const BestStarts* search) {
    const at::Tensor& x = attempts_.x();
    Fits converged;
    result.message.reserve(summaries_.size());
    for (std::size_t fit = 0; fit < summaries_.size(); ++fit) {
      const Ending& ending = *attempts_.states()[fit].ending();
      summaries_[fit] = counted_from(search, fit, summaries_[fit]);
      result.status.push_back(status_of(ending));
      result.message.push_back(message_of(ending, request_.options));
      converged.push_back(summaries_[fit].has_converged ? 1 : 0);
    }
    result.converged = as_index(converged, x).ne(0);
    result.loss = gathered(summaries_, &RunSummary::loss, x);
    result.initial_loss = gathered(summaries_, &RunSummary::initial_loss, x);
    result.iterations = gathered(summaries_, &RunSummary::iterations, x);
    result.evaluations = gathered(summaries_, &RunSummary::evaluations, x);
    result.agreeing_starts =
        search != nullptr ? as_index(search->agreeing, x) : at::ones_like(result.iterations);
    result.degrees_of_freedom = gathered(goodness_, &Goodness::freedom, x).to(at::kLong);
    result.chi_square = gathered(goodness_, &Goodness::chi_square, x);
    result.reduced_chi_square = gathered(goodness_, &Goodness::reduced_chi_square, x);
    result.aic = gathered(goodness_, &Goodness::aic, x);
    result.bic = gathered(goodness_, &Goodness::bic, x);
    const Fits failed = rows_where(summaries_.size(),
                                   [&](std::size_t fit) { return is_failure(result.status[fit]); });
    if (!failed.empty()) {
      warn(request_.options, kCaller,
           fmt::format("{} of {} fits have not converged. The first is fit {}. {}", failed.size(),
                       summaries_.size(), failed[0], result.message[failed[0]]));
    }
  }

  at::Tensor x_with_gradient() {
    Stationary point = stationary_at(form_, attempts_.x(), problems_.limits(), request_.options);
    for (const std::int64_t fit : all_fits(form_.fits())) {
      if (summaries_[fit].has_converged) {
        point.fits.push_back(fit);
      } else {
        point.failures[fit] = message_of(*attempts_.states()[fit].ending(), request_.options);
      }
    }
    point.has_wrong_derivative = !request_.jacobian && !problems_.routes().has_derivative;
    return with_implicit_gradient(
        point, [&](const at::Tensor& x) { return problems_.dependence_at(x, point.fits); });
  }

  const Request& request_;
  const StartForm& form_;
  FitProblems problems_;
  FitErrors errors_;
  Attempts attempts_;
  std::vector<RunSummary> summaries_;
  std::vector<Goodness> goodness_;
};

/// A batch's fits go together, and a lone fit's starts in turn.
Refit refit_of(Request request, Starts base) {
  return [request = std::move(request), base = std::move(base)](
             const at::Tensor& rows, const Fits& fits, std::optional<std::int64_t> held) {
    const auto from = [&](const at::Tensor& some, const Fits& places) {
      return Fitting(request, restarted(request.form, base, some, places, held)).refit(places);
    };
    return request.form.is_batch()
               ? from(rows, fits)
               : one_by_one(rows, [&](const at::Tensor& row) { return from(row, {0}); });
  };
}

/// The refit for a search among starts.
Refit searching_refit(Request request, const Starts& first) {
  request.options = silenced(request.options);
  if (request.form.is_batch() || !request.options.of_all_starts) {
    return refit_of(std::move(request), first);
  }
  const at::Tensor start = request.form.to_user(first.rows);
  request.form = {at::stack(Tensors(request.options.starts, start)), /*is_batch=*/true, kCaller};
  request.residuals = request.options.of_all_starts;
  request.jacobian = nullptr;
  const Starts all = request.form.starts(request.options);
  return refit_of(std::move(request), all);
}

template <typename Result>
Result answer(const Request& request) {
  const Starts first = request.form.starts(request.options);
  if (request.options.starts == 1 || request.form.fits() == 0) {
    return Fitting(request, first).run<Result>(nullptr);
  }
  const BestStarts search =
      search_starts(request.form, first, request.options, searching_refit(request, first));
  return Fitting(request, {beside(search.best.x, first.rows), first.limits}).run<Result>(&search);
}

}  // namespace
}  // namespace cacute::detail

namespace cacute {

FitResult least_squares(const FitFunction& residuals, const at::Tensor& start,
                        const LeastSquaresOptions& options, const FitFunction& jacobian) {
  return detail::answer<FitResult>({{start, /*is_batch=*/false, detail::kCaller},
                                    detail::without_args(residuals),
                                    detail::without_args(jacobian),
                                    {},
                                    options});
}

BatchResult batched_least_squares(const BatchFunction& residuals, const at::Tensor& start,
                                  const std::vector<at::Tensor>& args,
                                  const LeastSquaresOptions& options,
                                  const BatchFunction& jacobian) {
  return detail::answer<BatchResult>(
      {{start, /*is_batch=*/true, detail::kCaller}, residuals, jacobian, args, options});
}

}  // namespace cacute
