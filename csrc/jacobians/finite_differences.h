#pragma once

#include <utility>
#include <vector>

#include "jacobians/jacobian.h"
#include "jacobians/recorder.h"
#include "probes/step_search.h"

namespace cacute::detail {

/// Derivatives from the residuals on both sides of x. At a bound both probes lie on one side, and
/// at the domain's edge there is only one. A step begins in proportion to its entry. Where the
/// response shows that this is too long or too short, a `StepSearch` finds a better one, which the
/// recorder keeps for the next time. The arithmetic is on the host.
class FiniteDifferences {
 public:
  FiniteDifferences(Recorder& recorder, at::Tensor x, const at::Tensor& residuals);

  /// These columns of each fit's Jacobian.
  Jacobian columns(const std::vector<std::int64_t>& entries);
  /// All of them, from half as many calls, and with half the digits at best. Undefined where the
  /// steps in proportion to x are not known to serve.
  Jacobian rough_columns();
  /// The Hessian of one fit's lone residual, as [1, n, n].
  Jacobian hessian();
  /// Jv.
  at::Tensor times(const at::Tensor& v);
  /// For each fit, how far the residuals move when the marked entries do.
  PerFit response_to(const at::Tensor& marked);

 private:
  /// The residuals with one entry of each fit moved, and how far it has moved.
  struct Probe {
    at::Tensor residuals;
    PerFit runs;
  };

  double entry(std::int64_t fit, std::int64_t j) const { return point_[fit * n_ + j]; }
  /// The distance to the bound on the side of that sign.
  double room(std::int64_t fit, std::int64_t j, double sign) const;
  double first_step(std::int64_t fit, std::int64_t j) const;
  /// `point` is on the host, and is rounded as the function gets it.
  at::Tensor residuals_at(at::Tensor& point);
  Probe probe(std::int64_t j, const PerFit& offsets);
  /// Calls `receive` with each fit whose step is not 0, and its stencil.
  template <typename Receive>
  void take_stencils(std::int64_t j, const PerFit& steps, const Receive& receive);
  /// Replaces these fits' slopes, which lie so far apart, and raises their errors.
  void search_steps(std::int64_t j, const Fits& fits, double* slopes, std::int64_t stride,
                    PerFit& errors);
  /// For `hessian`: entry j's step, and the relative error of its curvature.
  std::pair<double, double> curvature_step(std::int64_t j);
  at::Tensor change_along(const at::Tensor& step);

  Recorder& recorder_;
  at::Tensor x_;
  std::int64_t fits_;
  std::int64_t n_;
  std::int64_t m_;
  /// These are on the host.
  at::Tensor host_x_;
  at::Tensor residuals_;
  Limits limits_;
  const double* point_;
  /// Of the residuals, without those that are NaN. Those have a weight of 0.
  PerFit norms_;
  /// A first step over its entry's size. It balances the rounding of a central difference against
  /// its third derivative.
  double share_;
  /// A shorter step would be lost in its entry's rounding.
  double least_share_;
};

}  // namespace cacute::detail
