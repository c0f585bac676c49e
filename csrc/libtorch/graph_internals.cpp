#include "libtorch/graph_internals.h"

#include <torch/csrc/autograd/function.h>
#include <torch/csrc/autograd/functions/accumulate_grad.h>
#include <torch/csrc/autograd/functions/basic_ops.h>
#include <torch/csrc/autograd/graph_task.h>
#include <torch/csrc/autograd/utils/lambda_post_hook.h>
#include <torch/csrc/autograd/variable.h>

#include <memory>
#include <string_view>
#include <typeinfo>
#include <unordered_set>
#include <utility>

namespace cacute::detail {
namespace {

bool has_part(std::string_view name, std::string_view part) {
  return name.find(part) != std::string_view::npos;
}

template <typename Hook>
HookRemover hook_after(Node& node, Hook hook) {
  const auto key =
      node.add_post_hook(std::make_unique<torch::autograd::utils::LambdaPostHook>(std::move(hook)));
  return [&node, key] { node.del_post_hook(key); };
}

}  // namespace

std::vector<Node*> nodes_behind(const std::vector<at::Tensor>& outputs) {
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

std::vector<Node*> nodes_of_running_graph() {
  const auto* nodes = torch::autograd::get_current_graph_task_nodes_in_graph();
  return nodes != nullptr ? std::vector<Node*>(nodes->begin(), nodes->end()) : std::vector<Node*>();
}

std::string name_of(const Node& node) {
  return node.name();
}

const Node* successor_of(const Node& node, std::size_t output) {
  return node.next_edge(output).function.get();
}

std::size_t count_outputs(const Node& node) {
  return node.num_outputs();
}

std::size_t count_inputs(const Node& node) {
  return node.num_inputs();
}

at::TensorOptions input_options_of(const Node& node, std::size_t input) {
  return node.input_metadata(input).options();
}

const Node* sink_of(const at::Tensor& leaf) {
  return torch::autograd::impl::try_get_grad_accumulator(leaf).get();
}

at::Tensor leaf_of(const Node& node) {
  const auto* sink = dynamic_cast<const torch::autograd::AccumulateGrad*>(&node);
  return sink != nullptr ? sink->variable : at::Tensor();
}

bool has_hooks(const at::Tensor& leaf) {
  return !torch::autograd::impl::hooks(leaf).empty();
}

std::string_view label_of(const at::Tensor& tensor) {
  return tensor.name();
}

void set_label(const at::Tensor& tensor, const std::string& label) {
  torch::autograd::impl::set_name(tensor, label);
}

bool is_transpose(const Node& node) {
  return node.name() == "TBackward0";
}

bool is_matrix_product(const Node& node) {
  const std::string name = node.name();
  return has_part(name, "MmBackward") || has_part(name, "mmBackward");
}

bool is_convolution(const Node& node) {
  return has_part(node.name(), "Convolution");
}

bool is_cudnn_recurrence(const Node& node) {
  return has_part(node.name(), "CudnnRnn");
}

bool is_custom_function(const Node& node) {
  const std::string_view type = typeid(node).name();
  return has_part(type, "CppNode") || has_part(type, "PyNode");
}

bool is_compiled_function(const Node& node) {
  return has_part(node.name(), "CompiledFunction");
}

bool is_reentrant_checkpoint(const Node& node) {
  return has_part(node.name(), "CheckpointFunction");
}

bool is_error_node(const Node& node) {
  return typeid(node) == typeid(torch::autograd::Error);
}

HookRemover hook_outputs(Node& node, std::function<void(std::vector<at::Tensor>&)> edit) {
  return hook_after(node, [edit = std::move(edit)](std::vector<at::Tensor> outputs,
                                                   const std::vector<at::Tensor>& /*inputs*/) {
    edit(outputs);
    return outputs;
  });
}

HookRemover observe_calls(Node& node, CallObserver observe) {
  return hook_after(node, [observe = std::move(observe)](const std::vector<at::Tensor>& outputs,
                                                         const std::vector<at::Tensor>& inputs) {
    observe(outputs, inputs);
    return outputs;
  });
}

HookRemover hook_delivery(const at::Tensor& leaf, std::function<void()> receive) {
  // Not `Tensor::register_hook`, whose first use drops the hooks that Python has set.
  const auto sink = torch::autograd::impl::grad_accumulator(leaf);
  HookRemover remove = hook_outputs(
      *sink, [receive = std::move(receive)](std::vector<at::Tensor>& /*outputs*/) { receive(); });
  // The leaf does not keep its sink alive.
  return [sink, remove = std::move(remove)] { remove(); };
}

}  // namespace cacute::detail
