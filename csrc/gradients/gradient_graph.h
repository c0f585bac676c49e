#pragma once

#include <ATen/core/Tensor.h>

#include <utility>

#include "vectors/parameter_vector.h"

namespace cacute::detail {

bool has_graph(const at::Tensor& gradient);

/// The gradients of the leaves, still attached to the graph that made them.
class GradientGraph {
 public:
  explicit GradientGraph(Tensors gradients) : gradients_(std::move(gradients)) {}

  const Tensors& gradients() const { return gradients_; }

  /// Whether no gradient depends on anything, as when the loss is linear.
  bool is_constant() const;

  /// Bv by double backward, for the leaves where v is defined. Throws where an operation has no
  /// second derivative.
  Tensors hessian_product(const Tensors& leaves, const Tensors& v) const;
  /// ⟨v, Bv⟩ by the same pass, with no large tensor of Bv ever whole.
  at::Tensor curvature_along(const Tensors& leaves, const Tensors& v) const;

 private:
  Tensors gradients_;
};

}  // namespace cacute::detail
