#pragma once

// What `least_squares` and `minimize` ask of a fit, and how they tell its end.

#include <cacute/fitting/fit.h>

#include <string>

#include "least_squares/fit_state.h"

namespace cacute::detail {

/// Checks the options, and fills in the two defaults.
Criteria criteria_of(const FitOptions& options, double default_ftol, std::int64_t default_max_iter,
                     const char* caller);

FitStatus status_of(const Ending& ending);
std::string message_of(const Ending& ending);

/// Neither converged nor stopped.
bool is_failure(FitStatus status);
/// Puts a lone fit's ending in its result, shows it, and warns of a failure.
void tell_ending(const Ending& ending, const FitOptions& options, const char* caller,
                 FitResult& result);

void warn(const FitOptions& options, const char* caller, const std::string& message);
/// For one that the user gave. Autograd's is replaced in silence, since the function is right.
void warn_of_wrong_derivative(const FitOptions& options, const char* caller);

/// Each does nothing unless the options ask for progress.
void show_progress(const FitOptions& options, const std::string& line);
void show_iteration(const FitOptions& options, std::int64_t iterations, double loss);

}  // namespace cacute::detail
