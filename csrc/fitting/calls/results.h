#pragma once

// What `least_squares` and `minimize` do alike, before and after the fit itself.

#include <cacute/fitting/fit.h>

#include "fitting/user_function.h"
#include "inference/implicit_gradient.h"
#include "inference/several_starts.h"

namespace cacute::detail {

/// The options for fits that the user does not see.
template <typename Options>
Options silenced(Options options) {
  options.callback = nullptr;
  options.progress = nullptr;
  options.warn = nullptr;
  options.covariance = false;
  return options;
}

/// A profile must not end early for a limit that was meant for the fit.
template <typename Options>
Options for_profile(const Options& given) {
  Options options = silenced(given);
  options.max_iter = options.max_nfev = std::nullopt;
  options.ftol = std::nullopt;
  options.xtol = options.gtol = 0;
  return options;
}

/// The starts and bounds for a `Refit`: those of `base`, with these fits' rows replaced.
Starts restarted(const StartForm& form, const Starts& base, const at::Tensor& rows,
                 const Fits& fits, std::optional<std::int64_t> held);

/// Tries `options.starts` starts for each fit. `refit` gets all of a lone fit's at once.
BestStarts search_starts(const StartForm& form, const Starts& first, const FitOptions& options,
                         const Refit& refit);

FitSetting setting_of(const FitOptions& options);

/// Whether x should get a gradient, given whether the function has read a tensor that has one.
bool needs_gradient(const FitOptions& options, bool function_needs_it);
/// Its `fits` are still to be filled in.
Stationary stationary_at(const StartForm& form, const at::Tensor& x, const Limits& limits,
                         const FitOptions& options);

}  // namespace cacute::detail
