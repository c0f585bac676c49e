#pragma once

#include <ATen/core/Tensor.h>

namespace cacute::detail {

/// What an iteration has seen of the Hessian: the step s, and the change y of the gradient g.
struct Secant {
  at::Tensor step;
  at::Tensor old_gradient;
  at::Tensor new_gradient;
  /// The t of s = −t·d, where d is the estimate's direction, or g while the estimate is empty.
  double step_size = 1;
  /// The curvature at the step's end over its mean along the step, by the cubic model.
  double curvature_growth = 1;
};

/// An estimate H of the inverse Hessian, kept in a method's state.
class InverseHessian {
 public:
  virtual ~InverseHessian() = default;

  virtual bool empty() const = 0;
  /// Forgets everything. `has_cheap_trials` says whether the objective has a `Ray`.
  virtual void restart(bool has_cheap_trials) = 0;

  /// Hg, over the entries that are not `held`, which may be undefined. H must not be empty.
  virtual at::Tensor direction(const at::Tensor& gradient, const at::Tensor& held) = 0;

  /// Ignores a secant without positive curvature, which keeps H positive definite.
  virtual void remember(const Secant& secant) = 0;
};

}  // namespace cacute::detail
