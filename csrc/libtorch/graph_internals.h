#pragma once

// The nodes of autograd's graphs. Some kinds can be told only by their names.

#include <ATen/core/Tensor.h>

#include <functional>
#include <string>
#include <string_view>
#include <vector>

namespace cacute::detail {

using Node = torch::autograd::Node;

std::vector<Node*> nodes_behind(const std::vector<at::Tensor>& outputs);
/// Those of the backward pass that this thread is running, if any.
std::vector<Node*> nodes_of_running_graph();

std::string name_of(const Node& node);
std::size_t count_outputs(const Node& node);
/// Where an output goes. Null if nothing needs it.
const Node* successor_of(const Node& node, std::size_t output);
std::size_t count_inputs(const Node& node);
/// The dtype and device of a gradient that the node receives.
at::TensorOptions input_options_of(const Node& node, std::size_t input);

/// The node that adds to a leaf's `.grad()`. Null if no graph reaches the leaf.
const Node* sink_of(const at::Tensor& leaf);
/// Undefined if the node is no sink.
at::Tensor leaf_of(const Node& node);
/// Whether `register_hook` was called on the leaf.
bool has_hooks(const at::Tensor& leaf);

/// A text that autograd keeps with a tensor, and does not use. Copies and views do not get it.
std::string_view label_of(const at::Tensor& tensor);
void set_label(const at::Tensor& tensor, const std::string& label);

bool is_transpose(const Node& node);
bool is_matrix_product(const Node& node);
bool is_convolution(const Node& node);
bool is_cudnn_recurrence(const Node& node);
/// A `torch::autograd::Function`, or its counterpart in Python.
bool is_custom_function(const Node& node);
/// What `torch.compile` made.
bool is_compiled_function(const Node& node);
bool is_reentrant_checkpoint(const Node& node);
/// What a once-differentiable function leaves in place of its second derivative.
bool is_error_node(const Node& node);

using HookRemover = std::function<void()>;

/// Lets `edit` see and replace the node's outputs. The node must outlive the remover.
HookRemover hook_outputs(Node& node, std::function<void(std::vector<at::Tensor>&)> edit);
/// Shows the node's outputs and inputs to `observe`. The node must outlive the remover.
using CallObserver = std::function<void(const std::vector<at::Tensor>& outputs,
                                        const std::vector<at::Tensor>& inputs)>;
HookRemover observe_calls(Node& node, CallObserver observe);
/// Calls `receive` just after each `backward` has added to the leaf's `.grad()`.
HookRemover hook_delivery(const at::Tensor& leaf, std::function<void()> receive);

}  // namespace cacute::detail
