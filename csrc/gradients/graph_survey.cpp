#include "gradients/graph_survey.h"

#include <algorithm>

#include "libtorch/compat.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// Whether a GPU may have run the node's float32 operation in TF32, as cuDNN does by default.
bool may_use_tf32(const Node& node) {
  const Tf32Switches allowed = tf32_switches();
  // What a compiled function runs cannot be seen.
  const bool is_compiled = is_compiled_function(node);
  return (allowed.convolutions && (is_compiled || is_convolution(node))) ||
         (allowed.recurrences && is_cudnn_recurrence(node)) ||
         (allowed.products && (is_compiled || is_matrix_product(node)));
}

double epsilon_of(const Node& node) {
  double largest = 0;
  for (std::size_t i = 0; i < count_inputs(node); ++i) {
    const at::TensorOptions options = input_options_of(node, i);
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

/// A gradient that is only passed on, as by a module's hook, has lost nothing.
bool is_made_without_graph(const Tensors& outputs, const Tensors& inputs) {
  bool is_made = false;
  for (const at::Tensor& output : outputs) {
    if (output.defined() && output.requires_grad()) {
      return false;
    }
    const auto is_passed_on = [&](const at::Tensor& input) {
      return input.defined() && input.is_same(output);
    };
    is_made =
        is_made || (output.defined() && std::none_of(inputs.begin(), inputs.end(), is_passed_on));
  }
  return is_made;
}

}  // namespace

GraphSurvey survey_graph(const at::Tensor& output) {
  GraphSurvey survey;
  const std::vector<Node*> nodes = nodes_behind({output});
  for (Node* node : nodes) {
    survey.epsilon = std::max(survey.epsilon, epsilon_of(*node));
    if (!is_custom_function(*node)) {
      continue;
    }
    survey.custom_nodes.push_back(node);
    const std::string name = name_of(*node);
    survey.custom_function = survey.custom_function.value_or(name);
    if (!survey.compiled_function && is_compiled_function(*node)) {
      survey.compiled_function = name;
    }
    survey.has_reentrant_checkpoint |= is_reentrant_checkpoint(*node);
  }
  for (std::size_t i = 0; survey.custom_function && i < nodes.size(); ++i) {
    if (const at::Tensor leaf = leaf_of(*nodes[i]); leaf.defined()) {
      survey.leaves.push_back(leaf);
    }
  }
  return survey;
}

bool has_error_node(const Tensors& gradients) {
  const std::vector<Node*> nodes = nodes_behind(gradients);
  return std::any_of(nodes.begin(), nodes.end(),
                     [](const Node* node) { return is_error_node(*node); });
}

OpaqueBackwardWatch::OpaqueBackwardWatch(const GraphSurvey& survey) {
  removers_.reserve(survey.custom_nodes.size());
  for (Node* node : survey.custom_nodes) {
    removers_.push_back(
        observe_calls(*node, [this, node](const Tensors& outputs, const Tensors& inputs) {
          if (is_made_without_graph(outputs, inputs)) {
            const std::lock_guard lock(mutex_);
            found_ = name_of(*node);
          }
        }));
  }
}

OpaqueBackwardWatch::~OpaqueBackwardWatch() {
  for (const HookRemover& remove : removers_) {
    remove();
  }
}

double epsilon_of_running_graph() {
  double largest = 0;
  for (const Node* node : nodes_of_running_graph()) {
    largest = std::max(largest, epsilon_of(*node));
  }
  return largest;
}

}  // namespace cacute::detail
