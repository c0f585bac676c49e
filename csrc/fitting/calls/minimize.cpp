#include <cacute/fitting/minimize.h>

#include <ATen/core/grad_mode.h>
#include <cacute/registry.h>

#include <algorithm>
#include <cctype>
#include <cmath>

#include "base/bound_options.h"
#include "base/errors.h"
#include "fitting/calls/results.h"
#include "fitting/endings.h"
#include "fitting/scalar_surface.h"
#include "inference/profile.h"
#include "least_squares/covariance.h"
#include "least_squares/sum_of_squares.h"
#include "libtorch/operators.h"
#include "optimality/optimality_check.h"
#include "optimizer/driver.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

constexpr std::int64_t kMostMinimizeIterations = 10'000;
/// From so many iterations on, an optimality check may help a fit along.
constexpr std::int64_t kLongMinimization = 500;
/// Between these sizes a dense estimate of the Hessian pays. With fewer parameters, the history of
/// CaCuLBFGS holds as much.
constexpr std::int64_t kLeastForDense = 50;
constexpr std::int64_t kMostForDense = 1000;

const MethodEntry& method_for(const StartForm& form, const Limits& limits, std::string name) {
  if (name.empty()) {
    const bool is_dense = !limits.exist() && form.type() == at::kDouble &&
                          form.size() >= kLeastForDense && form.size() <= kMostForDense;
    return find_method(is_dense ? "cacubfgs" : "caculbfgs");
  }
  std::transform(name.begin(), name.end(), name.begin(),
                 [](unsigned char letter) { return static_cast<char>(std::tolower(letter)); });
  const MethodEntry& method = find_method(name);
  if (method.capabilities.takes_residuals) {
    refuse("minimize: {} takes residuals, and not a loss; use least_squares", name);
  }
  return method;
}

/// The arguments of one call.
struct ScalarRequest {
  StartForm form;
  FitFunction loss;
  FitFunction gradient;
  MinimizeOptions options;
};

Refit refit_of(ScalarRequest request, Starts base);

/// One run from one start. It steps an optimizer an iteration at a time.
class Minimization {
 public:
  /// The request must outlive this.
  Minimization(const ScalarRequest& request, const Starts& start)
      : request_(request),
        options_(request.options),
        form_(request.form),
        criteria_(criteria_of(options_, 0, kMostMinimizeIterations, "minimize")),
        limits_(start.limits),
        loss_(form_, request.loss, request.gradient, limits_),
        parameter_(start.rows[0]
                       .to(c10::toRealValueType(form_.type()), false, /*copy=*/true)
                       .requires_grad_()),
        optimizer_(make_optimizer()) {
    const std::int64_t n = form_.size();
    if (options_.covariance && n * n > SumOfSquares::most_entries(options_.max_memory)) {
      refuse("minimize: the covariance of {} parameters would pass max_memory", n);
    }
  }

  Refitted refit() {
    const Ending ending = solve();
    return {on_host(row()), {summary_of(ending)}};
  }

  /// `search` is null unless the start comes from one.
  FitResult run(const BestStarts* search) {
    const Ending ending = solve();
    static_cast<FitSetting&>(result_) = setting_of(options_);
    result_.x = form_.to_user(row());
    const at::Tensor covariance = covariance_at(ending);
    if (covariance.defined()) {
      result_.covariance = covariance[0].to(parameter_.scalar_type(), false, /*copy=*/true);
      result_.standard_errors = form_.to_user_as_real(covariance.diagonal(0, 1, 2).sqrt());
    }
    result_.aic = 2 * (result_.loss + limits_.count_free(row())[0]);
    result_.profile = profile_from(
        {row(), limits_, covariance, {summary_of(ending)}, {Range::kInfinity}, loss_.epsilon()});
    const RunSummary summary = counted_from(search, 0, summary_of(ending));
    result_.initial_loss = summary.initial_loss;
    result_.iterations = summary.iterations;
    result_.evaluations = summary.evaluations;
    result_.agreeing_starts = search != nullptr ? search->agreeing[0] : 1;
    if (request_.gradient && loss_.has_wrong_gradient()) {
      warn_of_wrong_derivative(options_, form_.caller());
    }
    tell_ending(ending, options_, form_.caller(), result_);
    if (needs_gradient(options_, loss_.function().reads_graph())) {
      result_.x = form_.to_user(x_with_gradient());
    }
    return result_;
  }

 private:
  Ending solve() {
    const at::NoGradGuard no_grad;
    const NoAutocastGuard no_autocast;
    x_ = present_x();
    first_size_ = read(l2_norm(x_));
    result_.loss = result_.initial_loss = read(loss_.loss(x_));
    loss_.set_budget(criteria_.max_evaluations);
    Ending ending = attempt();
    if (ending.reason == Reason::Died || ending.reason == Reason::Merged) {
      ending = retry(ending);
    }
    result_.evaluations = loss_.calls();
    loss_.set_budget(std::numeric_limits<std::int64_t>::max());
    return ending;
  }

  at::Tensor row() const { return x_.to(accumulator_type(x_.device())).unsqueeze(0); }

  RunSummary summary_of(const Ending& ending) const {
    return {result_.loss, result_.initial_loss, result_.iterations, result_.evaluations,
            status_of(ending) == FitStatus::Converged};
  }

  Profiler profile_from(const Optima& optima) const {
    ScalarRequest again = request_;
    again.options = for_profile(options_);
    // The chosen method may not take the bounds that hold an entry.
    again.options.method.clear();
    again.options.method_options.clear();
    return profiler_of(optima, refit_of(std::move(again), {optima.x, limits_}));
  }

  at::Tensor x_with_gradient() const {
    Stationary point = stationary_at(form_, row(), limits_, options_);
    if (result_.converged) {
      point.fits = {0};
    } else {
      point.failures[0] = result_.message;
    }
    point.has_wrong_derivative = !request_.gradient && loss_.has_wrong_gradient();
    return with_implicit_gradient(point, [&](const at::Tensor& x) {
      const at::Tensor loss = loss_.function().output_at(x);
      return Dependence{loss, at::ones_like(loss)};
    });
  }

  Ending attempt() {
    std::optional<Ending> ending;
    restarts_ = 0;
    try {
      if (std::isfinite(result_.loss)) {
        loss_.replaces_gradient(x_);
      }
      while (!ending) {
        ending = iterate();
      }
    } catch (const BudgetSpent&) {
      return {Reason::NoEvaluationsLeft, static_cast<double>(loss_.calls())};
    }
    return *ending;
  }

  /// From where the parameters that have died count again. It is undone if it does no better.
  Ending retry(const Ending& failure) {
    const at::Tensor earlier_x = x_;
    const double earlier_loss = result_.loss;
    try {
      jump();
      Ending ending = attempt();
      if (result_.loss < earlier_loss) {
        return ending;
      }
    } catch (const BudgetSpent&) {
      // The earlier end stands.
    }
    x_ = earlier_x;
    result_.loss = earlier_loss;
    return failure;
  }

  /// Starts the method anew at `next_`.
  void jump() {
    parameter_.copy_(next_);
    const at::Tensor x = present_x();
    result_.loss = loss_.try_at(x, x_);
    x_ = x;
    optimizer_ = make_optimizer();
  }

  std::unique_ptr<Optimizer> make_optimizer() const {
    const MethodEntry& method = method_for(form_, limits_, options_.method);
    const std::unique_ptr<OptionSet> chosen = method.make_options();
    // The loss is to be the function's own, at the point that is reported.
    chosen->set("weight_decay", 0.0);
    for (const auto& [name, value] : options_.method_options) {
      if (name == "max_iter" || name == "tolerance_grad" || name == "weight_decay" ||
          is_bound_option(name)) {
        refuse(
            "minimize: the method's {} cannot be set; minimize has its own max_iter, gtol and "
            "bounds, and a penalty belongs in the function",
            name);
      }
      chosen->set(name, value);
    }
    chosen->set("tolerance_grad", criteria_.gtol);
    if (chosen->has("max_iter")) {
      chosen->set("max_iter", std::int64_t{1});
    }
    if (limits_.exist()) {
      chosen->set_entry_bounds(kLowerBound, {limits_.lower[0]});
      chosen->set_entry_bounds(kUpperBound, {limits_.upper[0]});
    }
    std::unique_ptr<Optimizer> optimizer =
        method.make({torch::optim::OptimizerParamGroup({parameter_})}, *chosen);
    Driver::of(*optimizer).log().leave_statuses_to_caller();
    return optimizer;
  }

  /// As an objective gets it.
  at::Tensor present_x() const {
    return parameter_.detach().to(at::promote_types(parameter_.scalar_type(), at::kFloat), false,
                                  true);
  }

  std::optional<Ending> iterate() {
    if (!std::isfinite(result_.loss)) {
      return Ending{Reason::LossNotFinite, result_.loss};
    }
    if (result_.iterations >= criteria_.max_iterations) {
      return Ending{Reason::NoIterationsLeft, static_cast<double>(result_.iterations)};
    }
    optimizer_->step(loss_);
    const StepReport& report = optimizer_->last_step();
    if (report.status != Status::Moved) {
      return ending_in_place();
    }
    const at::Tensor x = present_x();
    const double loss = std::isnan(report.next_loss) ? read(loss_.loss(x)) : report.next_loss;
    const double decrease = std::exchange(result_.loss, loss) - loss;
    const double length = read(l2_norm(x - std::exchange(x_, x)));
    const double size = read(l2_norm(x));
    show_iteration(options_, ++result_.iterations, loss);
    if (options_.callback && options_.callback({form_.to_user(x.unsqueeze(0)),
                                                at::scalar_tensor(loss, at::kDouble),
                                                at::scalar_tensor(result_.iterations, at::kLong),
                                                {}})) {
      return Ending{Reason::Stopped};
    }
    if (has_run_away(size, first_size_, loss_.epsilon())) {
      return runaway_at(x_, loss);
    }
    const bool may_have_ended = is_worth_checking(decrease) || length <= criteria_.xtol * size;
    return may_have_ended ? ending_on_the_way(decrease) : std::nullopt;
  }

  /// The first loss only helps to say when to ask. It has no part in the answer.
  bool is_worth_checking(double decrease) const {
    const double epsilon = loss_.epsilon();
    return std::abs(decrease) <= std::max(criteria_.ftol, epsilon) * std::abs(result_.loss) ||
           std::abs(result_.loss) <= epsilon * epsilon * std::abs(result_.initial_loss) ||
           (result_.iterations >= kLongMinimization && form_.size() <= kMostExaminedParameters);
  }

  Ending check_point() {
    if (!judged_x_.defined() && loss_.replaces_gradient(x_)) {
      optimizer_ = make_optimizer();
    }
    ScalarSurface surface(loss_, x_, limits_);
    OptimalityResults results = check_optimality(surface, criteria_);
    hessian_ = surface.hessian();
    judged_x_ = x_;
    next_ = results.next[0];
    return std::move(results.endings[0]);
  }

  std::optional<Ending> ending_on_the_way(double last_decrease) {
    if (result_.iterations < next_test_) {
      return std::nullopt;
    }
    // The test is dear, so each that fails puts the next off for longer.
    next_test_ = result_.iterations + std::max(pause_ *= 2, result_.iterations / 4);
    Ending ending = check_point();
    // A jump loses what the method has learned, so it must gain much more than a step.
    if (ending.reason == Reason::Improvable &&
        ending.value > std::min(10 * last_decrease, 0.9 * std::abs(result_.loss))) {
      jump();
    }
    const bool may_go_on = ending.reason == Reason::Improvable || ending.reason == Reason::Stuck;
    return may_go_on ? std::nullopt : std::optional(std::move(ending));
  }

  std::optional<Ending> ending_in_place() {
    const bool is_bottomless = loss_.has_seen_minus_infinity();
    Ending ending = check_point();
    if (ending.reason == Reason::Improvable && ++restarts_ < kMostRestarts) {
      jump();
      return std::nullopt;
    }
    const bool is_stuck = ending.reason == Reason::Improvable || ending.reason == Reason::Stuck;
    return is_stuck && is_bottomless ? runaway_at(x_, result_.loss) : ending;
  }

  /// As [1, n, n], or undefined if it is not taken.
  at::Tensor covariance_at(const Ending& ending) {
    const at::NoGradGuard no_grad;
    const NoAutocastGuard no_autocast;
    const std::int64_t n = form_.size();
    const std::int64_t most_entries = SumOfSquares::most_entries(options_.max_memory);
    if (!options_.covariance && (n > kMostExaminedParameters || n * n > most_entries)) {
      return {};
    }
    at::Tensor covariance = at::full({1, n, n}, StepReport::kUnknown, at::kDouble);
    const bool may_call = options_.covariance || ending.reason != Reason::NoEvaluationsLeft;
    if (std::isfinite(result_.loss) && may_call) {
      const bool is_known = hessian_.is_matrix() && judged_x_.is_same(x_);
      const at::Tensor is_fixed =
          limits_.exist() ? limits_.lower.eq(limits_.upper).cpu() : at::zeros({1, n}, at::kBool);
      covariance = covariance_from(
          spectrum_of_hessian(is_known ? hessian_ : loss_.hessian_within(x_, most_entries),
                              is_fixed),
          at::ones({1, 1}, at::kDouble), is_fixed);
    }
    return beside(covariance, row());
  }

  const ScalarRequest& request_;
  const MinimizeOptions& options_;
  const StartForm& form_;
  Criteria criteria_;
  Limits limits_;
  ScalarLoss loss_;
  at::Tensor parameter_;
  std::unique_ptr<Optimizer> optimizer_;
  /// The point that `result_.loss` belongs to.
  at::Tensor x_;
  /// The last optimality check's point and Hessian, and where it says to go on.
  at::Tensor judged_x_;
  Jacobian hessian_;
  at::Tensor next_;
  int restarts_ = 0;
  double first_size_ = 0;
  std::int64_t next_test_ = 0;
  std::int64_t pause_ = 1;
  FitResult result_;
};

Refit refit_of(ScalarRequest request, Starts base) {
  return [request = std::move(request), base = std::move(base)](
             const at::Tensor& rows, const Fits& /*fits*/, std::optional<std::int64_t> held) {
    return one_by_one(rows, [&](const at::Tensor& row) {
      return Minimization(request, restarted(request.form, base, row, {0}, held)).refit();
    });
  };
}

FitResult answer(const ScalarRequest& request) {
  const Starts first = request.form.starts(request.options);
  if (request.options.starts == 1) {
    return Minimization(request, first).run(nullptr);
  }
  ScalarRequest silent = request;
  silent.options = silenced(request.options);
  const BestStarts search =
      search_starts(request.form, first, request.options, refit_of(std::move(silent), first));
  return Minimization(request, {beside(search.best.x, first.rows), first.limits}).run(&search);
}

}  // namespace
}  // namespace cacute::detail

namespace cacute {

FitResult minimize(const FitFunction& loss, const at::Tensor& start, const MinimizeOptions& options,
                   const FitFunction& gradient) {
  if (!loss) {
    detail::refuse("minimize: there is no function");
  }
  return detail::answer({{start, /*is_batch=*/false, "minimize"}, loss, gradient, options});
}

}  // namespace cacute
