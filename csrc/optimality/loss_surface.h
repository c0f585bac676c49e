#pragma once

// What the test of optimality needs of a loss. It works on a batch of fits, which may be one. All
// tensors are on the host, in float64, with a row for each fit.

#include <ATen/core/Tensor.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "least_squares/covariance.h"
#include "vectors/per_fit.h"

namespace cacute::detail {

/// The quadratic model of each fit's loss at its point. Its Hessian is JᵀJ for least squares.
struct LocalModel {
  at::Tensor x;
  Limits limits;
  PerFit losses;
  at::Tensor gradients;
  /// Σ xⱼ²·Hⱼⱼ, for the Hessian H.
  PerFit stiffnesses;
  /// The rounding of the function.
  double epsilon = 0;
  /// The Hessian's diagonal. Undefined where the matrix would be too large.
  at::Tensor curvatures;
  /// In that case: the step to the model's minimum, as well as it is known.
  at::Tensor newton_steps;
};

class LossSurface {
 public:
  virtual ~LossSurface() = default;

  virtual const LocalModel& model() const = 0;
  /// Of the model's Hessian, with zeros for the marked parameters.
  virtual Spectrum spectrum(const at::Tensor& is_left_out) = 0;

  /// Each takes a row for each of `fits`, within the bounds. NaN marks a point outside the domain.
  virtual PerFit losses_at(const at::Tensor& points, const Fits& fits) = 0;
  /// Near x. It need be right only to first order.
  virtual at::Tensor gradients_at(const at::Tensor& points, const Fits& fits) = 0;
  /// Whether `nullities_at` can tell. A scalar loss cannot, away from its minima.
  virtual bool has_ranks() const { return false; }
  /// How many directions the function ignores at these points, with the parameters that are left
  /// out.
  virtual PerFit nullities_at(const at::Tensor& /*points*/, const at::Tensor& /*is_left_out*/,
                              const Fits& /*fits*/) {
    return {};
  }
  /// For each fit, whether the loss is known to be as low as it can be anywhere.
  virtual std::vector<bool> are_solved() { return std::vector<bool>(model().losses.size()); }
};

/// How far the loss may be off by rounding: its own, and that of x, which moves the residuals by ε
/// times the root of the stiffness.
inline double rounding_of_loss(double loss, double stiffness, double epsilon) {
  const double blur = epsilon * std::sqrt(stiffness);
  return std::max(
      2 * (blur * std::sqrt(2 * std::abs(loss)) + epsilon * std::abs(loss)) + 8 * blur * blur,
      std::numeric_limits<double>::min());
}

}  // namespace cacute::detail
