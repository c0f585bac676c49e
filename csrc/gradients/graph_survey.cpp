#include "gradients/graph_survey.h"

#include <torch/csrc/autograd/function.h>
#include <torch/csrc/autograd/functions/accumulate_grad.h>
#include <torch/csrc/autograd/functions/basic_ops.h>
#include <torch/csrc/autograd/graph_task.h>

#include <algorithm>
#include <string_view>
#include <typeinfo>
#include <unordered_set>

#include "base/compat.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

using torch::autograd::Node;

bool is_custom_function(const Node& node) {
  const std::string_view type = typeid(node).name();
  return type.find("CppNode") != std::string_view::npos ||
         type.find("PyNode") != std::string_view::npos;
}

/// Whether a GPU may have run the node's float32 operation in TF32, as cuDNN does by default.
bool may_use_tf32(const Node& node) {
  const std::string name = node.name();
  const auto has = [&](const char* part) { return name.find(part) != std::string::npos; };
  const Tf32Switches allowed = tf32_switches();
  // What a compiled function runs cannot be seen.
  const bool is_compiled = has("CompiledFunction");
  return (allowed.convolutions && (is_compiled || has("Convolution"))) ||
         (allowed.recurrences && has("CudnnRnn")) ||
         (allowed.products && (is_compiled || has("MmBackward") || has("mmBackward")));
}

double epsilon_of(const Node& node) {
  double largest = 0;
  for (std::uint32_t i = 0; i < node.num_inputs(); ++i) {
    const at::TensorOptions options = node.input_metadata(i).options();
    const at::ScalarType type = options.dtype().toScalarType();
    if (options.has_dtype() && (at::isFloatingType(type) || at::isComplexType(type))) {
      const bool is_on_gpu = !options.device().is_cpu() && !options.device().is_mps();
      const bool is_tf32 = type == at::kFloat && is_on_gpu && may_use_tf32(node);
      // TF32 has the fraction of float16.
      largest = std::max(largest, epsilon(is_tf32 ? at::kHalf : type));
    }
  }
  return largest;
}

}  // namespace

std::vector<Node*> nodes_behind(const Tensors& outputs) {
  std::vector<Node*> nodes;
  std::unordered_set<Node*> seen{nullptr};
  const auto visit = [&](Node* node) {
    if (seen.insert(node).second) {
      nodes.push_back(node);
    }
  };
  for (const at::Tensor& output : outputs) {
    visit(output.defined() ? output.grad_fn().get() : nullptr);
  }
  for (std::size_t done = 0; done < nodes.size();) {
    for (const auto& edge : nodes[done++]->next_edges()) {
      visit(edge.function.get());
    }
  }
  return nodes;
}

GraphSurvey survey_graph(const at::Tensor& output) {
  GraphSurvey survey;
  const std::vector<Node*> nodes = nodes_behind({output});
  for (const Node* node : nodes) {
    survey.epsilon = std::max(survey.epsilon, epsilon_of(*node));
    if (!is_custom_function(*node)) {
      continue;
    }
    const std::string name = node->name();
    survey.custom_function = survey.custom_function.value_or(name);
    if (!survey.compiled_function && name.find("CompiledFunction") != std::string::npos) {
      survey.compiled_function = name;
    }
    survey.has_reentrant_checkpoint |= name.find("CheckpointFunction") != std::string::npos;
  }
  for (std::size_t i = 0; survey.custom_function && i < nodes.size(); ++i) {
    if (const auto* sink = dynamic_cast<const torch::autograd::AccumulateGrad*>(nodes[i])) {
      survey.leaves.push_back(sink->variable);
    }
  }
  return survey;
}

bool has_error_node(const Tensors& gradients) {
  const std::vector<Node*> nodes = nodes_behind(gradients);
  return std::any_of(nodes.begin(), nodes.end(), [](const Node* node) {
    return typeid(*node) == typeid(torch::autograd::Error);
  });
}

double epsilon_of_running_graph() {
  double largest = 0;
  if (const auto* nodes = torch::autograd::get_current_graph_task_nodes_in_graph()) {
    for (const Node* node : *nodes) {
      largest = std::max(largest, epsilon_of(*node));
    }
  }
  return largest;
}

}  // namespace cacute::detail
