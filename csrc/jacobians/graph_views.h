#pragma once

// Where the tensors of a graph lie in x and among the residuals. A node that only rearranges
// entries is asked by running it on their numbers.

#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <utility>
#include <vector>

#include "jacobians/residual_function.h"
#include "libtorch/node_calls.h"

namespace cacute::detail {

/// A tensor's place in a vector, as `as_strided` takes it.
struct Place {
  std::int64_t count() const;

  std::int64_t offset = 0;
  std::vector<std::int64_t> sizes;
  std::vector<std::int64_t> strides;
};

/// Finds the tensors that are parameters, or views of them.
class GraphViews {
 public:
  /// The call must outlive this.
  explicit GraphViews(const Call& call);

  /// Its place in the flattened x. Null if it is no such view.
  const Place* find(const Edge& edge);
  /// Whether the node only made data for the call, as a network before the fit does.
  bool is_upstream(const Node& node);

  struct Use {
    const Node* user;
    const Place* view;
  };
  /// The views that the graph computes with.
  std::vector<Use> uses_in(const at::Tensor& output);

 private:
  std::optional<Place> place(const Edge& edge);
  std::optional<Place> place_by_numbers(const Edge& edge) const;

  const Call& call_;
  /// The nodes that lead to x, once that has been asked.
  std::optional<std::set<const Node*>> leading_to_x_;
  /// By the identity of each real leaf.
  std::map<const void*, std::int64_t> offsets_;
  std::map<std::pair<const Node*, std::size_t>, std::optional<Place>> known_;
};

/// The entries of x that are a network's weights and biases. Empty unless the graph has two layers.
std::vector<std::int64_t> network_entries(const Call& call, std::int64_t size);

/// A tensor that the function joined into its output.
struct Piece {
  Edge edge;
  /// Its place among the residuals.
  Place place;
};

/// The pieces that have a graph, of an output that is no leaf. Empty if one of them is not evenly
/// spaced.
std::vector<Piece> pieces_of(const at::Tensor& output);

/// That of a whole vector in this shape.
Place contiguous_place(std::vector<std::int64_t> sizes, std::int64_t offset);
/// The same entries in one dimension, if they are evenly spaced.
std::optional<Place> flattened(const Place& place);

}  // namespace cacute::detail
