#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <iosfwd>
#include <optional>
#include <string>
#include <utility>
#include <vector>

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

/// The name of one entry of the flattened x, or of as many as a tensor of this shape has.
struct ParameterName {
  ParameterName(const char* text) : name(text) {}
  ParameterName(std::string text, std::vector<std::int64_t> sizes = {})
      : name(std::move(text)), shape(std::move(sizes)) {}

  std::string name;
  std::vector<std::int64_t> shape;
};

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
  /// For the report, the messages and `interval`. Empty calls the entries x[0], x[1] and so on.
  std::vector<ParameterName> names;

  /// Tries so many starts, and goes on from the best. The first is the given one. The others are
  /// drawn by `seed`: between an entry's two bounds, or else within a factor of ten of its start.
  std::int64_t starts = 1;
  std::uint64_t seed = 0;

  /// A fit has converged once the loss can fall by no more than this share. By default that is the
  /// limit of the precision, and 1e-8 for least squares in a batch or on over 32 parameters, unless
  /// an argument requires a gradient.
  std::optional<double> ftol;
  /// Or once a Newton step is this small beside x.
  double xtol = 0;
  /// Or once the gradient's norm is this small.
  double gtol = 0;

  /// Accepted steps. By default 2,000 in `least_squares`, and 10,000 in `minimize`.
  std::optional<std::int64_t> max_iter;
  /// Evaluations of the function. In `least_squares`, those for a Jacobian or for the optimality
  /// check do not count.
  std::optional<std::int64_t> max_nfev;

  /// Called after each iteration. True stops the fit.
  std::function<bool(const FitProgress&)> callback;
  /// Gets a line for each iteration, or in a batch for each chunk.
  std::ostream* progress = nullptr;
  /// In a batch, the least seconds before each line.
  double progress_interval = 0;

  /// Is told of a fit that fails, once for a batch, and of a wrong Jacobian. Null keeps silent.
  std::function<void(const std::string&)> warn = detail::warn_through_libtorch;

  /// Fills in the result's `covariance` and `standard_errors` past 200 parameters too.
  bool covariance = false;
  /// The bytes that a Jacobian or Hessian may take, with its factors.
  double max_memory = 2e9;
};

/// Why a side of an interval lies where it does.
enum class IntervalEnd : std::uint8_t {
  /// The loss has risen as far as the level asks.
  Closed,
  /// It never does, and the side is infinite.
  Open,
  /// A bound comes first.
  Bound,
  /// The edge of the function's domain comes first.
  Edge,
  /// The fit is at no optimum, or the profile has found a lower loss. The side is NaN.
  Unknown,
};

/// Lower-case names.
const char* to_string(IntervalEnd end);

/// The values of one parameter that the data allow.
struct Interval {
  double lower;
  double upper;
  IntervalEnd lower_end;
  IntervalEnd upper_end;
};

/// From an entry of the flattened x and a level, the interval of each fit.
using Profiler = std::function<std::vector<Interval>(std::int64_t entry, double level)>;

/// The two edges of a confidence band.
struct Band {
  at::Tensor lower;
  at::Tensor upper;
};

/// What the result of a lone fit and that of a batch have in common.
struct FitSetting {
  /// As in the options.
  std::vector<ParameterName> names;
  at::Tensor lower_bound;
  at::Tensor upper_bound;
  std::int64_t starts = 1;
  /// That of `least_squares`. Empty in `minimize`.
  std::string loss_name;
  /// Whether the residuals gave their own variance. Bands and intervals then use Student's t.
  bool has_estimated_variance = false;
  /// It holds the function.
  Profiler profile;
};

/// What a fit has found, and how well the data determine it.
///
///     const auto residuals = [&](const torch::Tensor& level) { return y - level; };
///     const cacute::FitResult fit = cacute::least_squares(residuals, torch::zeros(1));
///     const cacute::Interval allowed = fit.interval(0);
///     std::cout << fit.x << ' ' << allowed.lower << ' ' << allowed.upper << '\n';
struct FitResult : FitSetting {
  /// The values of one parameter that the data allow, from the profile of the loss. It fits again
  /// many times, so what the function refers to must still exist, unchanged.
  /// \param entry Its place in the flattened x.
  /// \param level The confidence, between 0 and 1.
  Interval interval(std::int64_t entry, double level = 0.95) const;
  /// The same by one of the options' `names`.
  Interval interval(const std::string& name, double level = 0.95) const;
  /// The confidence band of any function of x.
  /// \param curve Such as the model at new points.
  /// \param level The confidence, between 0 and 1.
  Band band(const FitFunction& curve, double level = 0.95) const;

  /// With the shape, dtype and device of the start. It has a gradient if the function reads a
  /// tensor that requires one, by the implicit function theorem.
  at::Tensor x;
  /// In `least_squares`, half the sum of the weighted squares, of their robust losses, or of the
  /// deviances.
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
  /// How many starts have reached this loss.
  std::int64_t agreeing_starts = 1;

  /// These are for `least_squares`. The residuals are weighted, and under the Poisson loss they are
  /// the deviance's. χ² is twice the loss.
  at::Tensor residuals;
  std::int64_t degrees_of_freedom = 0;
  double chi_square = 0;
  double reduced_chi_square = 0;
  double bic = 0;
  /// In `minimize`, it takes the loss for a negative log-likelihood.
  double aic = 0;
};

/// The report: why the fit ended, each value with its error, χ², and strong correlations.
std::string to_string(const FitResult& fit);
std::ostream& operator<<(std::ostream& stream, const FitResult& fit);

}  // namespace cacute
