#pragma once

// What `least_squares` and `minimize` ask of a fit, and how they tell its end.

#include <cacute/fitting/fit.h>

#include <chrono>
#include <string>

#include "least_squares/fit_state.h"

namespace cacute::detail {

/// Checks the options, and fills in the two defaults.
Criteria criteria_of(const FitOptions& options, double default_ftol, std::int64_t default_max_iter,
                     const char* caller);

FitStatus status_of(const Ending& ending);
std::string message_of(const Ending& ending, const FitOptions& options);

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

/// Tells how much of a long job is done, no more often than `progress_interval` allows.
class ProgressLines {
 public:
  explicit ProgressLines(const FitOptions& options) : options_(options) {}

  void show(std::int64_t done, std::int64_t all, const char* things);

 private:
  const FitOptions& options_;
  std::chrono::steady_clock::time_point last_time_ = std::chrono::steady_clock::now();
  /// Whether a line has been shown that the last one should follow.
  bool is_open_ = false;
};

}  // namespace cacute::detail
