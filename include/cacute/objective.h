#pragma once

#include <ATen/core/Tensor.h>

#include <memory>

namespace cacute {

/// A loss with its gradient.
struct Evaluation {
  /// A scalar. Its dtype tells the methods how much rounding to allow for.
  at::Tensor loss;
  /// A new tensor with the shape, dtype and device of x.
  at::Tensor gradient;
};

/// An objective restricted to the points x − t·d, for objectives that can answer there cheaply.
class Ray {
 public:
  virtual ~Ray() = default;

  /// The loss at x − t·d.
  virtual at::Tensor loss(double t) = 0;
  /// ⟨d, Bd⟩, with the Hessian B at x.
  virtual at::Tensor curvature() = 0;
  /// Says that `point`, which is x − t·d, is likely to be evaluated next.
  virtual void arrive(double /*t*/, const at::Tensor& /*point*/) {}
};

/// A function to minimise, for `Optimizer::step` in place of a closure.
///
/// x is one vector: every parameter that requires a gradient, flattened, in the order of the
/// groups. A complex number takes two entries. x has the widest dtype among the parameters, and at
/// least float32. The objective reads x, not the parameters, and never writes to it. Calls are made
/// with grad mode and autocast off.
///
/// Only `evaluate` is needed. Where an optional answer is undefined, the optimizer derives it.
///
///     struct Distance : cacute::Objective {
///       cacute::Evaluation evaluate(const torch::Tensor& p) override {
///         return {(p - 1).square().sum() / 2, p - 1};
///       }
///     } distance;
///     cacute::CaCuLBFGS(model->parameters()).step(distance);
class Objective {
 public:
  virtual ~Objective() = default;

  /// The loss and the gradient at x.
  virtual Evaluation evaluate(const at::Tensor& x) = 0;

  /// As `evaluate`, when `hessian_product` at the same x comes next.
  virtual Evaluation evaluate_for_curvature(const at::Tensor& x) { return evaluate(x); }

  /// The loss alone, for a trial.
  virtual at::Tensor loss(const at::Tensor& x) { return evaluate(x).loss; }

  /// Bv, with the Hessian B at x. Derived from a difference of gradients.
  virtual at::Tensor hessian_product(const at::Tensor& /*x*/, const at::Tensor& /*v*/) {
    return {};
  }

  /// Derived from one product a column.
  virtual at::Tensor hessian(const at::Tensor& /*x*/) { return {}; }

  /// A non-negative estimate of the Hessian's diagonal, which preconditions matrix-free solves.
  virtual at::Tensor hessian_diagonal(const at::Tensor& /*x*/) { return {}; }

  /// At most one ray is in use at a time, and no other point is evaluated while it is.
  virtual std::unique_ptr<Ray> ray(const at::Tensor& /*x*/, const at::Tensor& /*d*/) {
    return nullptr;
  }
};

}  // namespace cacute
