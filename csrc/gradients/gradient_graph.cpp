#include "gradients/gradient_graph.h"

#include <torch/csrc/autograd/autograd.h>

#include <algorithm>

#include "gradients/product_reducer.h"
#include "libtorch/operators.h"

namespace cacute::detail {

bool has_graph(const at::Tensor& gradient) {
  return gradient.defined() && gradient.requires_grad();
}

bool GradientGraph::is_constant() const {
  return std::none_of(gradients_.begin(), gradients_.end(), has_graph);
}

Tensors GradientGraph::hessian_product(const Tensors& leaves, const Tensors& v) const {
  std::vector<std::size_t> places;
  Tensors inputs;
  Tensors outputs;
  Tensors seeds;
  for (std::size_t i = 0; i < leaves.size(); ++i) {
    if (!v[i].defined()) {
      continue;
    }
    places.push_back(i);
    inputs.push_back(leaves[i]);
    if (has_graph(gradients_[i])) {
      const at::AutoGradMode recording(true);
      outputs.push_back(gradients_[i].is_sparse() ? gradients_[i].to_dense() : gradients_[i]);
      seeds.push_back(v[i]);
    }
  }
  Tensors products(leaves.size());
  if (!outputs.empty()) {
    const Tensors found = torch::autograd::grad(outputs, inputs, seeds, /*retain_graph=*/true,
                                                /*create_graph=*/false, /*allow_unused=*/true);
    for (std::size_t i = 0; i < places.size(); ++i) {
      products[places[i]] = found[i];
    }
  }
  return products;
}

at::Tensor GradientGraph::curvature_along(const Tensors& leaves, const Tensors& v) const {
  const ProductReducer reducer(gradients_, leaves, v);
  return reducer.total(hessian_product(leaves, v));
}

}  // namespace cacute::detail
