#include "libtorch/node_calls.h"

#include <ATen/SequenceNumber.h>
#include <torch/csrc/autograd/generated/Functions.h>
#include <torch/csrc/autograd/variable.h>

#include <string>
#include <typeinfo>
#include <unordered_map>

#include "libtorch/compat.h"

namespace cacute::detail {
namespace {

std::unordered_map<std::string, NodeKind> kinds_by_operation() {
  std::unordered_map<std::string, NodeKind> kinds;
  for (const char* name :
       {"Abs",   "Add",     "Atan",  "Cos",   "Cosh",     "Div",  "Erf", "Erfc",       "Exp",
        "Expm1", "Log",     "Log10", "Log1P", "Mul",      "Neg",  "Pow", "Reciprocal", "Rsqrt",
        "Rsub",  "Sigmoid", "Sin",   "Sinh",  "Softplus", "Sqrt", "Sub", "Tan",        "Tanh"}) {
    kinds[name] = NodeKind::Elementwise;
  }
  for (const char* name : {"Alias", "Clone", "Permute", "ReshapeAlias", "Squeeze", "T", "Transpose",
                           "UnsafeView", "Unsqueeze", "View"}) {
    kinds[name] = NodeKind::Reshape;
  }
  for (const char* name : {"Select", "Slice", "Split", "SplitWithSizes", "Unbind"}) {
    kinds[name] = NodeKind::Slice;
  }
  for (const char* name : {"Cat", "Stack"}) {
    kinds[name] = NodeKind::Join;
  }
  return kinds;
}

}  // namespace

#if TORCH_VERSION_MAJOR < 2
// These releases keep the shape private, and making a tensor to read it is a tenth of a small fit.
// An explicit instantiation may name a private member.
c10::SymIntArrayRef private_shape_in(const torch::autograd::InputMetadata& metadata);

template <auto Member>
struct ShapeReader {
  friend c10::SymIntArrayRef private_shape_in(const torch::autograd::InputMetadata& metadata) {
    return (metadata.*Member)();
  }
};

template struct ShapeReader<&torch::autograd::InputMetadata::shape_as_dim_vector>;
#endif

Edge edge_of(const at::Tensor& tensor) {
  // A leaf's sink lives only as long as a graph holds it.
  return {tensor.grad_fn().get(), static_cast<std::size_t>(tensor.output_nr())};
}

Edge next_edge_of(const Node& node, std::size_t output) {
  const auto& edge = node.next_edge(output);
  return {edge.function.get(), edge.input_nr};
}

std::vector<std::int64_t> shape_of(const Edge& edge) {
#if TORCH_VERSION_MAJOR < 2
  return c10::asIntArrayRefSlow(private_shape_in(edge.node->input_metadata(edge.input))).vec();
#else
  return shape_in(edge.node->input_metadata(edge.input));
#endif
}

std::uint64_t height_of(const Node& node) {
  return node.topological_nr();
}

std::uint64_t number_of(const Node& node) {
  return node.sequence_nr();
}

std::uint64_t next_node_number() {
  return at::sequence_number::peek();
}

std::vector<at::Tensor> call_node(Node& node, std::vector<at::Tensor> inputs) {
  return node(std::move(inputs));
}

std::string operation_of(const Node& node) {
  const std::string name = node.name();
  return name.substr(0, name.find("Backward"));
}

NodeKind kind_of(const Node& node) {
  static const std::unordered_map<std::string, NodeKind> by_operation = kinds_by_operation();
  thread_local std::unordered_map<const std::type_info*, NodeKind> by_type;
  const auto [known, is_new] = by_type.try_emplace(&typeid(node), NodeKind::Other);
  // A user's function may have any name.
  if (is_new && !is_custom_function(node)) {
    const auto entry = by_operation.find(operation_of(node));
    known->second = entry == by_operation.end() ? NodeKind::Other : entry->second;
  }
  return known->second;
}

std::optional<Selection> selection_of(const Edge& edge) {
  namespace generated = torch::autograd::generated;
  if (const auto* unbind = dynamic_cast<const generated::UnbindBackward0*>(edge.node)) {
    return Selection{unbind->dim, static_cast<std::int64_t>(edge.input)};
  }
  if (const auto* select = dynamic_cast<const generated::SelectBackward0*>(edge.node)) {
    return Selection{select->dim, c10::SymInt(select->index).expect_int()};
  }
  return std::nullopt;
}

std::optional<ProductOperands> operands_of(const Node& node) {
  namespace generated = torch::autograd::generated;
  if (const auto* product = dynamic_cast<const generated::MmBackward0*>(&node)) {
    return ProductOperands{product->self_.unpack(), product->mat2_.unpack(), 0};
  }
  if (const auto* product = dynamic_cast<const generated::AddmmBackward0*>(&node)) {
    return ProductOperands{product->mat1_.unpack(), product->mat2_.unpack(), 1};
  }
  if (const auto* product = dynamic_cast<const generated::MvBackward0*>(&node)) {
    return ProductOperands{product->self_.unpack(), product->vec_.unpack(), 0};
  }
  return std::nullopt;
}

}  // namespace cacute::detail
