#pragma once

#include <cacute/fitting/fit.h>

#include <vector>

namespace cacute {

struct LeastSquaresOptions : FitOptions {
  /// Multiplies each squared residual: 1/σ² for errors σ. It is broadcast to the residuals' shape.
  /// A weight of 0 leaves a residual out, also one that is NaN.
  at::Tensor weights;
  /// "linear", "huber", "soft_l1", "cauchy" or "arctan", as in SciPy.
  std::string loss = "linear";
  /// The size of a weighted residual from which a robust loss takes it for an outlier.
  double loss_scale = 1;
  /// True takes the weights for the true 1/σ². False scales the covariance by the residuals'
  /// variance.
  bool absolute_sigma = false;
};

/// Finds the x near `start` with the least sum of squared residuals, by CaCuLM's rule. It leaves
/// `start` as it is. `jacobian` may give the residuals' derivatives, as [m, n].
///
///     auto fit = cacute::least_squares([&](const auto& p) { return model(p, t) - y; }, p0);
FitResult least_squares(const FitFunction& residuals, const at::Tensor& start,
                        const LeastSquaresOptions& options = {},
                        const FitFunction& jacobian = nullptr);

/// The fields of `FitResult`, with a row or an item for each fit.
struct BatchResult {
  at::Tensor x;
  at::Tensor loss;
  at::Tensor initial_loss;
  at::Tensor converged;
  std::vector<FitStatus> status;
  std::vector<std::string> message;
  at::Tensor iterations;
  at::Tensor evaluations;
  at::Tensor covariance;
  at::Tensor standard_errors;
  /// For the whole batch.
  std::string slow_operation;
};

/// Gets some rows of x, and the same rows of each argument.
using BatchFunction =
    std::function<at::Tensor(const at::Tensor& x, const std::vector<at::Tensor>& args)>;

/// Independent fits, one for each row of `start`, of `args` and of the residuals. Each has its own
/// damping, bounds and status. `jacobian` gives [fits, m, n].
BatchResult batched_least_squares(const BatchFunction& residuals, const at::Tensor& start,
                                  const std::vector<at::Tensor>& args,
                                  const LeastSquaresOptions& options = {},
                                  const BatchFunction& jacobian = nullptr);

}  // namespace cacute
