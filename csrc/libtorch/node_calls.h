#pragma once

// Running the nodes of autograd's graphs without its engine.

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "libtorch/graph_internals.h"

namespace cacute::detail {

/// One input of a node, which receives the gradient of one tensor.
struct Edge {
  /// Null if nothing needs that gradient.
  Node* node = nullptr;
  std::size_t input = 0;
};

Edge edge_of(const at::Tensor& tensor);
Edge next_edge_of(const Node& node, std::size_t output);
/// The shape of the edge's tensor.
std::vector<std::int64_t> shape_of(const Edge& edge);
/// Greater than that of every node which this one leads to.
std::uint64_t height_of(const Node& node);
/// A thread numbers its nodes in the order in which it makes them.
std::uint64_t number_of(const Node& node);
std::uint64_t next_node_number();

/// The node's outputs. Unlike the engine, this does not sum a gradient over the dimensions along
/// which its tensor was broadcast, and it keeps what the node has saved.
std::vector<at::Tensor> call_node(Node& node, std::vector<at::Tensor> inputs);

enum class NodeKind : std::uint8_t {
  /// Works entry by entry, so it also takes a gradient that is still broadcast.
  Elementwise,
  /// Shows all entries of one tensor in another shape or order.
  Reshape,
  /// Shows some entries of one tensor.
  Slice,
  /// Joins tensors.
  Join,
  Other,
};

/// The node's name without autograd's suffix, such as "Cumsum".
std::string operation_of(const Node& node);
NodeKind kind_of(const Node& node);

inline bool is_view(const Node& node) {
  const NodeKind kind = kind_of(node);
  return kind == NodeKind::Reshape || kind == NodeKind::Slice;
}

/// The edge's tensor is its node's source at one index of one dimension. Either may be negative.
struct Selection {
  std::int64_t dim;
  std::int64_t index;
};

/// For `select` and `unbind`.
std::optional<Selection> selection_of(const Edge& edge);

/// The two operands of `mm`, `addmm` or `mv`. Each is defined if the other needs a gradient.
struct ProductOperands {
  at::Tensor left;
  at::Tensor right;
  /// The node's output for the left one. That for the right one follows it.
  std::size_t left_output;
};

std::optional<ProductOperands> operands_of(const Node& node);

}  // namespace cacute::detail
