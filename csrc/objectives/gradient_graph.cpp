#include "objectives/gradient_graph.h"

#include <ATen/ATen.h>
#include <torch/csrc/autograd/autograd.h>
#include <torch/csrc/autograd/function.h>

#include <algorithm>
#include <string_view>
#include <typeinfo>
#include <unordered_set>

namespace cacute::detail {
namespace {

using torch::autograd::Node;

std::optional<std::string> search_graph(const std::vector<at::Tensor>& outputs,
                                        const std::function<bool(const Node&)>& matches) {
  std::vector<const Node*> pending;
  std::unordered_set<const Node*> seen{nullptr};
  const auto visit = [&](const Node* node) {
    if (seen.insert(node).second) {
      pending.push_back(node);
    }
  };
  for (const at::Tensor& output : outputs) {
    visit(output.defined() ? output.grad_fn().get() : nullptr);
  }
  while (!pending.empty()) {
    const Node* node = pending.back();
    pending.pop_back();
    if (matches(*node)) {
      return node->name();
    }
    for (const auto& edge : node->next_edges()) {
      visit(edge.function.get());
    }
  }
  return std::nullopt;
}

bool has_graph(const at::Tensor& gradient) {
  return gradient.defined() && gradient.requires_grad();
}

}  // namespace

bool GradientGraph::is_constant() const {
  return std::none_of(gradients_.begin(), gradients_.end(), has_graph);
}

at::Tensor GradientGraph::hessian_product(const ParameterVector& parameters,
                                          const at::Tensor& v) const {
  if (is_constant()) {
    return at::zeros_like(v);
  }
  const std::vector<at::Tensor> pieces = parameters.split(v);
  std::vector<at::Tensor> outputs;
  std::vector<at::Tensor> seeds;
  for (std::size_t i = 0; i < gradients_.size(); ++i) {
    if (has_graph(gradients_[i])) {
      const at::AutoGradMode recording(true);
      outputs.push_back(gradients_[i].is_sparse() ? gradients_[i].to_dense() : gradients_[i]);
      seeds.push_back(pieces[i]);
    }
  }
  return parameters.join(torch::autograd::grad(outputs, parameters.leaves(), seeds,
                                               /*retain_graph=*/true, /*create_graph=*/false,
                                               /*allow_unused=*/true));
}

std::optional<std::string> find_node(const std::vector<at::Tensor>& outputs, const char* fragment) {
  return search_graph(
      outputs, [&](const Node& node) { return node.name().find(fragment) != std::string::npos; });
}

std::optional<std::string> find_custom_function(const at::Tensor& output) {
  return search_graph({output}, [](const Node& node) {
    const std::string_view type = typeid(node).name();
    return type.find("CppNode") != std::string_view::npos ||
           type.find("PyNode") != std::string_view::npos;
  });
}

}  // namespace cacute::detail
