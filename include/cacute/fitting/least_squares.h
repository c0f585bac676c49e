#pragma once

#include <cacute/fitting/fit.h>

#include <vector>

namespace cacute {

/// Gets some rows of x, and the same rows of each argument.
using BatchFunction =
    std::function<at::Tensor(const at::Tensor& x, const std::vector<at::Tensor>& args)>;

/// The options of `least_squares` and `batched_least_squares`.
struct LeastSquaresOptions : FitOptions {
  /// Multiplies each squared residual: 1/σ² for errors σ. It is broadcast to the residuals' shape.
  /// A weight of 0 leaves a residual out, also one that is NaN.
  at::Tensor weights;
  /// "linear", "huber", "soft_l1", "cauchy" or "arctan", as in SciPy. Or "poisson", under which the
  /// function returns the means of `counts`, and the covariance is the inverse Hessian.
  std::string loss = "linear";
  /// It is broadcast to the means' shape.
  at::Tensor counts;
  /// The size of a weighted residual from which a robust loss takes it for an outlier.
  double loss_scale = 1;
  /// True takes the weights for the true 1/σ². False scales the covariance by the residuals'
  /// variance.
  bool absolute_sigma = false;
  /// For a lone fit with several `starts`: the same function with a row of x for each, and no args.
  /// They then run as one batch.
  BatchFunction of_all_starts;
};

/// Finds the nearest x with the least sum of squared residuals, by CaCuLM's rule.
///
///     const auto residuals = [&](const torch::Tensor& slopes) { return x.mm(slopes) - y; };
///     std::cout << cacute::least_squares(residuals, torch::zeros({x.size(1), 1}));
///
/// \param residuals Returns a tensor of any shape.
/// \param start The first x, which it leaves as it is.
/// \param options Bounds, weights, a robust loss, and when to stop.
/// \param jacobian May replace autograd's derivatives, as [m, n].
FitResult least_squares(const FitFunction& residuals, const at::Tensor& start,
                        const LeastSquaresOptions& options = {},
                        const FitFunction& jacobian = nullptr);

/// The fields of `FitResult`, with a row or an item for each fit.
struct BatchResult : FitSetting {
  std::vector<Interval> interval(std::int64_t entry, double level = 0.95) const;
  std::vector<Interval> interval(const std::string& name, double level = 0.95) const;
  Band band(const BatchFunction& curve, const std::vector<at::Tensor>& args,
            double level = 0.95) const;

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
  at::Tensor agreeing_starts;
  at::Tensor residuals;
  at::Tensor degrees_of_freedom;
  at::Tensor chi_square;
  at::Tensor reduced_chi_square;
  at::Tensor bic;
  at::Tensor aic;
};

/// Many independent fits at once. Each has its own damping, bounds and status.
///
///     const auto from_mean = [](const torch::Tensor& means, const auto& args) {
///       return args[0] - means;
///     };
///     const cacute::BatchResult fits =
///         cacute::batched_least_squares(from_mean, torch::zeros({x.size(0), 1}), {x});
///
/// \param residuals Returns a row for each fit that it is given.
/// \param start A row for each fit.
/// \param args Tensors with a row for each fit.
/// \param options As in `least_squares`.
/// \param jacobian May replace autograd's derivatives, as [fits, m, n].
BatchResult batched_least_squares(const BatchFunction& residuals, const at::Tensor& start,
                                  const std::vector<at::Tensor>& args,
                                  const LeastSquaresOptions& options = {},
                                  const BatchFunction& jacobian = nullptr);

}  // namespace cacute
