#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <iosfwd>
#include <optional>
#include <string>

namespace cacute {

/// How a fit ended.
enum class FitStatus : std::uint8_t {
  /// It is at a local optimum, or within a tolerance that was asked for.
  Converged,
  /// It has used up `max_iter` or `max_nfev`.
  Exhausted,
  /// It gets no further, though the point is no minimum. The message names a parameter that has
  /// died.
  Stalled,
  /// The loss keeps falling as x runs away.
  Unbounded,
  /// The loss or its derivative is NaN or infinite.
  NonFinite,
  /// The callback asked it to stop.
  Stopped,
};

/// Lower-case names, such as "non_finite".
const char* to_string(FitStatus status);
std::ostream& operator<<(std::ostream& stream, FitStatus status);

/// Gets x with the shape, dtype and device of the start.
using FitFunction = std::function<at::Tensor(const at::Tensor& x)>;

/// What a callback sees. In a batch, each tensor has a row for each fit that has just been at work.
struct FitProgress {
  at::Tensor x;
  at::Tensor loss;
  at::Tensor iterations;
  /// In a batch, the rows' places in it.
  at::Tensor fits;
};

namespace detail {
void warn_through_libtorch(const std::string& message);
}  // namespace detail

/// What `least_squares` and `minimize` share. The names are SciPy's.
struct FitOptions {
  /// Each is broadcast to the shape of x, or undefined for no bound. The function is never called
  /// outside them, and a start outside is projected.
  at::Tensor lower_bound;
  at::Tensor upper_bound;

  /// A fit has converged once the loss can fall by no more than this share. By default that is the
  /// limit of the precision, and 1e-8 for least squares in a batch or on over 32 parameters.
  std::optional<double> ftol;
  /// Or once a Newton step is this small beside x.
  double xtol = 0;
  /// Or once the gradient's norm is this small.
  double gtol = 0;

  /// Accepted steps. By default 2,000 in `least_squares`, and 10,000 in `minimize`.
  std::optional<std::int64_t> max_iter;
  /// Evaluations of the function. In `least_squares`, those for a Jacobian or for the verdict do
  /// not count.
  std::optional<std::int64_t> max_nfev;

  /// Called after each iteration. True stops the fit.
  std::function<bool(const FitProgress&)> callback;
  /// Gets a line for each iteration, or in a batch for each chunk.
  std::ostream* progress = nullptr;

  /// Is told of a fit that fails, once for a batch, and of a wrong Jacobian. Null keeps silent.
  std::function<void(const std::string&)> warn = detail::warn_through_libtorch;

  /// Fills in the result's `covariance` and `standard_errors` past 200 parameters too.
  bool covariance = false;
  /// The bytes that a Jacobian or Hessian may take, with its factors.
  double max_memory = 2e9;
};

struct FitResult {
  /// With the shape, dtype and device of the start.
  at::Tensor x;
  /// In `least_squares`, half the sum of the weighted squares, or of their robust losses.
  double loss = 0;
  double initial_loss = 0;
  bool converged = false;
  FitStatus status = FitStatus::Stalled;
  /// Why it ended, with the figures that decided.
  std::string message;
  std::int64_t iterations = 0;
  /// What `max_nfev` counts.
  std::int64_t evaluations = 0;
  /// [n, n], over the flattened x. Past 200 parameters or `max_memory`, undefined unless it was
  /// asked for.
  at::Tensor covariance;
  /// With the shape of x. Infinite for a parameter that the data cannot tell.
  at::Tensor standard_errors;
  /// In `least_squares`, the operation at which the Jacobian left the fast route, row by row.
  std::string slow_operation;
};

}  // namespace cacute
