#include <cacute/fitting/least_squares.h>

#include <ATen/ATen.h>
#include <ATen/core/grad_mode.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "base/errors.h"
#include "fitting/attempts.h"
#include "fitting/batch_rows.h"
#include "fitting/endings.h"

namespace cacute::detail {
namespace {

constexpr const char* kCaller = "least_squares";
constexpr std::int64_t kMostIterations = 2000;

/// One call of `least_squares`, which runs as it is made.
class Fitting {
 public:
  Fitting(const StartForm& form, const BatchFunction& residuals, const BatchFunction& jacobian,
          const Tensors& args, const LeastSquaresOptions& options)
      : form_(form),
        problems_(form, residuals, jacobian, args, options),
        errors_(problems_),
        attempts_(
            problems_, errors_,
            criteria_of(options, form.is_batch() || form.size() > kFewParameters ? kLooserFtol : 0,
                        kMostIterations, kCaller)) {
    const at::NoGradGuard no_grad;
    const NoAutocastGuard no_autocast;
    if (form.is_batch()) {
      check_rows_are_independent(problems_);
    }
    attempts_.run();
    errors_.complete(attempts_.x(), attempts_.states());
    if (jacobian && problems_.routes().has_wrong_derivative) {
      warn_of_wrong_derivative(options, kCaller);
    }
  }

  FitResult lone_result() const {
    const FitState& fit_state = attempts_.states()[0];
    FitResult result;
    fill_shared_fields(result);
    result.loss = fit_state.loss();
    result.initial_loss = fit_state.first_loss();
    result.iterations = fit_state.iterations();
    result.evaluations = fit_state.evaluations();
    result.covariance = result.covariance.defined() ? result.covariance[0] : at::Tensor();
    tell_ending(*fit_state.ending(), problems_.options(), kCaller, result);
    return result;
  }

  BatchResult batch_result() const {
    const std::vector<FitState>& states = attempts_.states();
    const at::Tensor& x = attempts_.x();
    BatchResult result;
    fill_shared_fields(result);
    result.loss = gathered(states, &FitState::loss, x);
    result.initial_loss = gathered(states, &FitState::first_loss, x);
    result.iterations = gathered(states, &FitState::iterations, x);
    result.evaluations = gathered(states, &FitState::evaluations, x);
    Fits converged;
    result.message.reserve(states.size());
    for (const FitState& fit_state : states) {
      result.status.push_back(status_of(*fit_state.ending()));
      result.message.push_back(message_of(*fit_state.ending()));
      converged.push_back(result.status.back() == FitStatus::Converged ? 1 : 0);
    }
    result.converged = as_index(converged, x).ne(0);
    const Fits failed =
        rows_where(states.size(), [&](std::size_t fit) { return is_failure(result.status[fit]); });
    if (!failed.empty()) {
      warn(problems_.options(), kCaller,
           fmt::format("{} of {} fits have not converged. The first is fit {}. {}", failed.size(),
                       states.size(), failed[0], result.message[failed[0]]));
    }
    return result;
  }

 private:
  template <typename Result>
  void fill_shared_fields(Result& result) const {
    result.x = form_.to_user(attempts_.x());
    result.slow_operation = problems_.routes().obstacle.value_or("");
    if (const at::Tensor covariance = errors_.covariance(); covariance.defined()) {
      result.covariance = covariance.to(c10::toRealValueType(form_.type()));
      result.standard_errors = form_.to_user_as_real(covariance.diagonal(0, 1, 2).sqrt());
    }
  }

  const StartForm& form_;
  FitProblems problems_;
  FitErrors errors_;
  Attempts attempts_;
};

}  // namespace
}  // namespace cacute::detail

namespace cacute {

FitResult least_squares(const FitFunction& residuals, const at::Tensor& start,
                        const LeastSquaresOptions& options, const FitFunction& jacobian) {
  const detail::StartForm form(start, /*is_batch=*/false, detail::kCaller);
  const detail::Tensors no_args;
  return detail::Fitting(form, detail::without_args(residuals), detail::without_args(jacobian),
                         no_args, options)
      .lone_result();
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
  return detail::Fitting(form, residuals, jacobian, args, options).batch_result();
}

}  // namespace cacute
