#pragma once

#include <ATen/core/Tensor.h>

#include <optional>

#include "vectors/parameter_vector.h"

namespace cacute::detail {

struct TensorEvaluation {
  /// Undefined where only the gradients are known.
  at::Tensor loss;
  /// One for each leaf, or an undefined tensor where the loss does not depend on it.
  Tensors gradients;
};

/// A step's loss at whatever the parameters hold, tensor by tensor. `Objective` is the same for
/// one vector.
class TensorLoss {
 public:
  virtual ~TensorLoss() = default;

  virtual TensorEvaluation evaluate(bool curvature_follows) = 0;
  virtual at::Tensor loss() = 0;
  /// ⟨v, Bv⟩, where an undefined tensor stands for zeros. Undefined if the loss has no second
  /// derivative.
  virtual at::Tensor curvature_along(const Tensors& v) = 0;
  /// Frees what was kept for the curvature. Call it before the parameters change.
  virtual void release_graph() {}

  // What the first evaluation has shown.

  /// False for gradients with no graph and no closure.
  virtual bool has_curvature() const { return true; }
  /// False if it is sure to have no second derivative.
  virtual bool may_have_second_derivative() const { return true; }
  /// False if its gradients were accumulated or edited, and so differ from a second evaluation's.
  virtual bool is_repeatable() const { return true; }
};

/// A loss that autograd differentiates. It has what a full-batch method needs besides.
class AutogradLoss : public TensorLoss {
 public:
  /// Bv, if the loss has a second derivative. An undefined tensor stands for zeros in both.
  virtual std::optional<Tensors> hessian_product(const Tensors& v) = 0;
  /// Accumulated gradients that a full-batch step keeps, and that the evaluations do not include.
  virtual Tensors kept_gradients() const { return {}; }
};

}  // namespace cacute::detail
