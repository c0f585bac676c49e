#include "fitting/endings.h"

#include <fmt/format.h>

#include <array>
#include <cmath>
#include <ostream>

#include "base/errors.h"
#include "inference/names.h"

namespace cacute {

const char* to_string(FitStatus status) {
  constexpr std::array kNames{"converged", "exhausted",  "stalled",
                              "unbounded", "non_finite", "stopped"};
  return kNames.at(static_cast<std::size_t>(status));
}

std::ostream& operator<<(std::ostream& stream, FitStatus status) {
  return stream << to_string(status);
}

namespace detail {

void warn_through_libtorch(const std::string& message) {
  TORCH_WARN(message);
}

Criteria criteria_of(const FitOptions& options, double default_ftol, std::int64_t default_max_iter,
                     const char* caller) {
  Criteria criteria;
  criteria.ftol = options.ftol.value_or(default_ftol);
  criteria.xtol = options.xtol;
  criteria.gtol = options.gtol;
  criteria.max_iterations = options.max_iter.value_or(default_max_iter);
  criteria.max_evaluations = options.max_nfev.value_or(criteria.max_evaluations);
  const auto require = [&](const char* name, auto value, int least) {
    if (!(value >= least)) {
      refuse("{}: {} must be at least {}, got {}", caller, name, least, value);
    }
  };
  require("ftol", criteria.ftol, 0);
  require("xtol", criteria.xtol, 0);
  require("gtol", criteria.gtol, 0);
  require("max_iter", criteria.max_iterations, 0);
  require("max_nfev", criteria.max_evaluations, 1);
  require("max_memory", options.max_memory, 0);
  return criteria;
}

FitStatus status_of(const Ending& ending) {
  switch (ending.reason) {
    case Reason::SmallGradient:
    case Reason::SmallDecrease:
    case Reason::SmallStep:
    case Reason::NoDescent:
      return FitStatus::Converged;
    case Reason::Settled:
    case Reason::Drifting:
    case Reason::Improvable:
    case Reason::Stuck:
    case Reason::Died:
    case Reason::Merged:
      return FitStatus::Stalled;
    case Reason::RanAway:
      return FitStatus::Unbounded;
    case Reason::NoIterationsLeft:
    case Reason::NoEvaluationsLeft:
      return FitStatus::Exhausted;
    case Reason::LossNotFinite:
    case Reason::DerivativeNotFinite:
      return FitStatus::NonFinite;
    case Reason::Stopped:
      break;
  }
  return FitStatus::Stopped;
}

std::string message_of(const Ending& ending, const FitOptions& options) {
  const auto& [reason, value, threshold, parameters] = ending;
  switch (reason) {
    case Reason::SmallGradient:
      return fmt::format("Converged: the gradient's norm is {:.2g}, within {:.2g}.", value,
                         threshold);
    case Reason::SmallDecrease:
      return fmt::format("Converged: the loss can fall by only {:.2g}, within {:.2g}.", value,
                         threshold);
    case Reason::SmallStep:
      return fmt::format("Converged: a Newton step would be only {:.2g} long, within {:.2g}.",
                         value, threshold);
    case Reason::NoDescent:
      return fmt::format(
          "Converged: the loss rises in every direction, and falls nowhere by {:.2g}.", threshold);
    case Reason::Settled:
    case Reason::Drifting:
    case Reason::Improvable:
      return fmt::format(
          "Stalled: the loss still falls, by {:.2g} at the last try, but the steps do not get far. "
          "It may be running away in {}. Start elsewhere, or set bounds.",
          value, listed(options.names, parameters));
    case Reason::Stuck:
      return fmt::format(
          "Stalled: no step lowers the loss, though its derivatives promise {:.2g}, above {:.2g}. "
          "The function has a kink, a jump or the edge of its domain here.",
          value, threshold);
    case Reason::Died:
      return fmt::format(
          "Stalled: the loss does not respond to {} here, though it does elsewhere. A parameter "
          "has run away, or its term has died. Start elsewhere, set bounds, or drop the term.",
          listed(options.names, parameters));
    case Reason::Merged:
      return fmt::format(
          "Stalled: the loss is level along a valley of {} here, though not elsewhere. They have "
          "run away together, or their terms have merged. Start elsewhere, set bounds, or drop a "
          "term.",
          listed(options.names, parameters));
    case Reason::RanAway:
      return fmt::format(
          "Unbounded: the loss has fallen to {:.3g} as {} has run away to a size of {:.3g}.", value,
          listed(options.names, parameters), threshold);
    case Reason::NoIterationsLeft:
      return fmt::format("Exhausted: it has not converged within max_iter, {:.0f} iterations.",
                         value);
    case Reason::NoEvaluationsLeft:
      return fmt::format("Exhausted: it has not converged within max_nfev, {:.0f} evaluations.",
                         value);
    case Reason::LossNotFinite:
      return fmt::format(
          "Not finite: the loss is {}. Check the data and the start. Under the Poisson loss, each "
          "count needs a positive mean.",
          value);
    case Reason::DerivativeNotFinite:
      return "Not finite: a derivative is NaN or infinite at this point.";
    case Reason::Stopped:
      break;
  }
  return "Stopped by the callback.";
}

bool is_failure(FitStatus status) {
  return status != FitStatus::Converged && status != FitStatus::Stopped;
}

void tell_ending(const Ending& ending, const FitOptions& options, const char* caller,
                 FitResult& result) {
  result.status = status_of(ending);
  result.converged = result.status == FitStatus::Converged;
  result.message = message_of(ending, options);
  show_progress(options, result.message);
  if (is_failure(result.status)) {
    warn(options, caller, result.message);
  }
}

void warn(const FitOptions& options, const char* caller, const std::string& message) {
  if (options.warn) {
    options.warn(fmt::format("{}: {}", caller, message));
  }
}

void warn_of_wrong_derivative(const FitOptions& options, const char* caller) {
  warn(options, caller,
       "jac does not agree with how the function changes, so the fit went on by differences.");
}

void show_progress(const FitOptions& options, const std::string& line) {
  if (options.progress != nullptr) {
    *options.progress << line << std::endl;
  }
}

void show_iteration(const FitOptions& options, std::int64_t iterations, double loss) {
  if (options.progress != nullptr) {
    show_progress(options, fmt::format("iteration {:<6} loss {:.12g}", iterations, loss));
  }
}

void ProgressLines::show(std::int64_t done, std::int64_t all, const char* things) {
  const auto now = std::chrono::steady_clock::now();
  if (std::chrono::duration<double>(now - last_time_).count() >= options_.progress_interval ||
      (done == all && is_open_)) {
    show_progress(options_, fmt::format("{} of {} {} have ended", done, all, things));
    last_time_ = now;
    is_open_ = done < all;
  }
}

}  // namespace detail
}  // namespace cacute
