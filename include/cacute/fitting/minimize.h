#pragma once

#include <cacute/fitting/fit.h>
#include <cacute/options.h>

#include <map>

namespace cacute {

/// The options of `minimize`.
struct MinimizeOptions : FitOptions {
  /// A name from `method_names`, in any case. Empty picks CaCuBFGS for 50 to 1,000 parameters in
  /// float64 without bounds, and CaCuLBFGS otherwise.
  std::string method;
  /// The method's own options, by name.
  std::map<std::string, OptionValue> method_options;
};

/// Finds a local minimum of a scalar loss. The covariance is the inverse Hessian, which suits a
/// negative log-likelihood.
///
///     const auto loss = [](const torch::Tensor& p) { return (p - 3).cosh().sum(); };
///     std::cout << cacute::minimize(loss, torch::zeros(2, torch::kDouble)).x;
///
/// \param loss Returns a scalar.
/// \param start The first x, which it leaves as it is.
/// \param options The method, bounds, and when to stop.
/// \param gradient May replace autograd's.
FitResult minimize(const FitFunction& loss, const at::Tensor& start,
                   const MinimizeOptions& options = {}, const FitFunction& gradient = nullptr);

}  // namespace cacute
