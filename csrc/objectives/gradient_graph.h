#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// The gradients of the leaves, still attached to the graph that made them.
class GradientGraph {
 public:
  explicit GradientGraph(std::vector<at::Tensor> gradients) : gradients_(std::move(gradients)) {}

  const std::vector<at::Tensor>& gradients() const { return gradients_; }

  /// Whether no gradient depends on anything, as when the loss is linear.
  bool is_constant() const;

  /// Bv by double backward. Throws where an operation has no second derivative.
  at::Tensor hessian_product(const ParameterVector& parameters, const at::Tensor& v) const;

 private:
  std::vector<at::Tensor> gradients_;
};

/// The name of the first node behind `outputs` whose name contains `fragment`.
std::optional<std::string> find_node(const std::vector<at::Tensor>& outputs, const char* fragment);

/// The name of the first node behind `output` that belongs to a custom function.
std::optional<std::string> find_custom_function(const at::Tensor& output);

}  // namespace cacute::detail
