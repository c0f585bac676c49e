#include "jacobians/graph_views.h"

#include <c10/util/accumulate.h>

#include <algorithm>
#include <numeric>

#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"

namespace cacute::detail {
namespace {

/// The entries' numbers, from 1, on the host. 0 stands for no entry.
at::Tensor numbered(const std::vector<std::int64_t>& shape) {
  at::Tensor numbers = at::empty(shape, at::kDouble);
  std::iota(numbers.data_ptr<double>(), numbers.data_ptr<double>() + numbers.numel(), 1.0);
  return numbers;
}

Tensors passed_back(const Edge& edge, const at::Tensor& numbers) {
  Tensors inputs;
  for (std::size_t input = 0; input < count_inputs(*edge.node); ++input) {
    inputs.push_back(input == edge.input ? numbers
                                         : at::zeros(shape_of({edge.node, input}), at::kDouble));
  }
  return call_node(*edge.node, std::move(inputs));
}

/// The place that puts each entry of a tensor where `places` says, if there is one.
std::optional<Place> place_of(const std::vector<std::int64_t>& places,
                              const std::vector<std::int64_t>& sizes) {
  if (places.empty()) {
    return std::nullopt;
  }
  Place place{places[0], sizes, std::vector<std::int64_t>(sizes.size())};
  std::int64_t block = 1;
  for (std::size_t dim = sizes.size(); dim-- > 0; block *= sizes[dim]) {
    place.strides[dim] = sizes[dim] > 1 ? places[block] - places[0] : 0;
    for (std::int64_t entry = block; entry < block * sizes[dim]; ++entry) {
      if (place.strides[dim] <= 0 || places[entry] != places[entry - block] + place.strides[dim]) {
        return std::nullopt;
      }
    }
  }
  return place;
}

bool only_gathers(const Node& node) {
  const NodeKind kind = kind_of(node);
  return kind == NodeKind::Reshape || kind == NodeKind::Join;
}

bool add_pieces(const Edge& edge, const at::Tensor& numbers, std::vector<Piece>& pieces) {
  if (edge.node == nullptr || numbers.numel() == 0) {
    return true;
  }
  if (only_gathers(*edge.node)) {
    const Tensors parts = passed_back(edge, numbers);
    for (std::size_t part = 0; part < parts.size(); ++part) {
      if (!add_pieces(next_edge_of(*edge.node, part), parts[part], pieces)) {
        return false;
      }
    }
    return true;
  }
  const at::Tensor places = (numbers - 1).to(at::kLong).contiguous();
  const std::int64_t* first = places.data_ptr<std::int64_t>();
  const auto place = place_of({first, first + places.numel()}, shape_of(edge));
  if (place) {
    pieces.push_back({edge, *place});
  }
  return place.has_value();
}

}  // namespace

std::int64_t Place::count() const {
  return c10::multiply_integers(sizes);
}

Place contiguous_place(std::vector<std::int64_t> sizes, std::int64_t offset) {
  std::vector<std::int64_t> strides(sizes.size(), 1);
  for (std::size_t dim = sizes.size(); dim-- > 1;) {
    strides[dim - 1] = strides[dim] * sizes[dim];
  }
  return {offset, std::move(sizes), std::move(strides)};
}

std::optional<Place> flattened(const Place& place) {
  std::int64_t count = 1;
  std::int64_t stride = 1;
  for (std::size_t dim = place.sizes.size(); dim-- > 0; count *= place.sizes[dim]) {
    if (place.sizes[dim] > 1 && count == 1) {
      stride = place.strides[dim];
    } else if (place.sizes[dim] > 1 && place.strides[dim] != count * stride) {
      return std::nullopt;
    }
  }
  return Place{place.offset, {count}, {stride}};
}

GraphViews::GraphViews(const Call& call) : call_(call) {
  for (std::size_t leaf = 0; leaf < call.leaves.size(); ++leaf) {
    if (!call.leaves[leaf].is_complex()) {
      offsets_[identity_of(call.leaves[leaf])] = call.offsets[leaf];
    }
  }
}

const Place* GraphViews::find(const Edge& edge) {
  const auto [entry, is_new] = known_.try_emplace({edge.node, edge.input});
  if (is_new && edge.node != nullptr) {
    entry->second = place(edge);
  }
  return entry->second ? &*entry->second : nullptr;
}

bool GraphViews::is_upstream(const Node& node) {
  if (number_of(node) >= call_.first_node) {
    return false;
  }
  // A device's thread has numbers of its own, and makes nodes if the function takes a derivative.
  if (!leading_to_x_) {
    std::set<const Node*>& found = leading_to_x_.emplace();
    for (const at::Tensor& leaf : call_.leaves) {
      found.insert(sink_of(leaf));
    }
    found.erase(nullptr);
    std::vector<Node*> nodes = nodes_behind({call_.output});
    std::sort(nodes.begin(), nodes.end(),
              [](const Node* a, const Node* b) { return height_of(*a) < height_of(*b); });
    for (const Node* one : nodes) {
      for (std::size_t next = 0; next < count_outputs(*one); ++next) {
        if (found.count(successor_of(*one, next)) > 0) {
          found.insert(one);
        }
      }
    }
  }
  return leading_to_x_->count(&node) == 0;
}

std::vector<GraphViews::Use> GraphViews::uses_in(const at::Tensor& output) {
  std::vector<Use> uses;
  for (const Node* node : nodes_behind({output})) {
    for (std::size_t next = 0; !is_view(*node) && next < count_outputs(*node); ++next) {
      if (const Place* view = find(next_edge_of(*node, next))) {
        uses.push_back({node, view});
      }
    }
  }
  return uses;
}

std::optional<Place> GraphViews::place(const Edge& edge) {
  const std::optional<Selection> selection =
      is_view(*edge.node) ? selection_of(edge) : std::nullopt;
  if (!selection) {
    return place_by_numbers(edge);
  }
  const Place* source = find(next_edge_of(*edge.node, 0));
  if (source == nullptr) {
    return std::nullopt;
  }
  Place part = *source;
  const std::int64_t dim =
      at::maybe_wrap_dim(selection->dim, static_cast<std::int64_t>(part.sizes.size()));
  part.offset += at::maybe_wrap_dim(selection->index, part.sizes[dim]) * part.strides[dim];
  part.sizes.erase(part.sizes.begin() + dim);
  part.strides.erase(part.strides.begin() + dim);
  return part;
}

std::optional<Place> GraphViews::place_by_numbers(const Edge& edge) const {
  std::vector<Edge> chain;
  Edge end = edge;
  for (; end.node != nullptr && is_view(*end.node); end = next_edge_of(*end.node, 0)) {
    chain.push_back(end);
  }
  const at::Tensor leaf = end.node != nullptr ? leaf_of(*end.node) : at::Tensor();
  const auto offset = leaf.defined() ? offsets_.find(identity_of(leaf)) : offsets_.end();
  if (offset == offsets_.end()) {
    return std::nullopt;
  }
  const std::vector<std::int64_t> shape = shape_of(edge);
  if (chain.empty()) {
    return contiguous_place(shape, offset->second);
  }
  at::Tensor numbers = numbered(shape);
  std::vector<std::int64_t> places(numbers.numel());
  for (const Edge& link : chain) {
    numbers = passed_back(link, numbers)[0];
  }
  numbers = numbers.contiguous();
  const double* number = numbers.data_ptr<double>();
  for (std::int64_t entry = 0, count = numbers.numel(); entry < count; ++entry) {
    if (number[entry] != 0) {
      places[static_cast<std::size_t>(number[entry]) - 1] = offset->second + entry;
    }
  }
  return place_of(places, shape);
}

std::vector<std::int64_t> network_entries(const Call& call, std::int64_t size) {
  GraphViews views(call);
  const at::Tensor marks = at::zeros({size}, at::kBool);
  std::set<std::int64_t> layers;
  for (const auto& [user, view] : views.uses_in(call.output)) {
    const bool is_in_layer = is_matrix_product(*user) || is_convolution(*user);
    if (is_in_layer && view->sizes.size() > 1) {
      layers.insert(view->offset);
    }
    // A lone number elsewhere is a constant of the model, in units of its own.
    if (is_in_layer || view->count() > 1) {
      marks.as_strided(view->sizes, view->strides, view->offset).fill_(true);
    }
  }
  return layers.size() > 1 ? places_of_marks(marks) : std::vector<std::int64_t>();
}

std::vector<Piece> pieces_of(const at::Tensor& output) {
  if (!only_gathers(*edge_of(output).node)) {
    return {{edge_of(output), contiguous_place(output.sizes().vec(), 0)}};
  }
  std::vector<Piece> pieces;
  const bool are_even = add_pieces(edge_of(output), numbered(output.sizes().vec()), pieces);
  return are_even ? pieces : std::vector<Piece>();
}

}  // namespace cacute::detail
