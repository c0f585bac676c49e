#include "jacobians/row_sweep.h"

#include <ATen/ExpandUtils.h>

#include <queue>
#include <tuple>
#include <unordered_map>
#include <utility>

#include "libtorch/operators.h"

namespace cacute::detail {
namespace {

/// Gathers the dimensions along which the parameter was broadcast into a last one.
at::Tensor with_rows_last(const at::Tensor& gradient, const std::vector<std::int64_t>& sizes) {
  if (sizes.empty() && gradient.dim() == 1) {
    return gradient;
  }
  const std::int64_t added = gradient.dim() - static_cast<std::int64_t>(sizes.size());
  std::vector<std::int64_t> order;
  std::vector<std::int64_t> broadcast;
  for (std::int64_t dim = 0; dim < gradient.dim(); ++dim) {
    (dim < added || sizes[dim - added] == 1 ? broadcast : order).push_back(dim);
  }
  order.insert(order.end(), broadcast.begin(), broadcast.end());
  std::vector<std::int64_t> shape = sizes;
  shape.push_back(-1);
  return gradient.permute(order).reshape(shape);
}

class Sweeper {
 public:
  Sweeper(GraphViews& views, const SweepObserver& observe) : views_(views), observe_(observe) {}

  Sweep run(const Edge& start, const at::Tensor& seed) {
    deliver(start, seed);
    while (!due_.empty()) {
      Node& node = *std::get<Node*>(due_.top());
      due_.pop();
      visit(node, std::move(received_.extract(&node).mapped()));
    }
    return std::move(sweep_);
  }

 private:
  void deliver(const Edge& edge, const at::Tensor& gradient) {
    if (edge.node == nullptr || !gradient.defined() || views_.is_upstream(*edge.node)) {
      return;
    }
    const std::vector<std::int64_t> shape = shape_of(edge);
    const Place* parameter = views_.find(edge);
    const bool is_broadcast = gradient.sizes() != at::IntArrayRef(shape);
    if (parameter == nullptr && count_outputs(*edge.node) == 0) {
      // A leaf that is not ours, or a complex one.
      sweep_.is_elementwise = sweep_.is_elementwise && !gradient.is_complex();
    } else if (gradient.is_complex() || gradient.layout() != at::kStrided ||
               gradient.numel() == 0 || !at::is_expandable_to(shape, gradient.sizes())) {
      sweep_.is_elementwise = false;
    } else if (parameter != nullptr) {
      sweep_.uses.push_back({parameter, with_rows_last(gradient, shape), {}});
    } else if (is_broadcast && kind_of(*edge.node) != NodeKind::Elementwise) {
      // The tensor may have the rows itself, and have been broadcast along each of them.
      sweep_.is_elementwise = false;
      receive(edge, at::sum_to(gradient, shape));
    } else {
      receive(edge, gradient);
    }
  }

  void receive(const Edge& edge, const at::Tensor& gradient) {
    const auto [entry, is_new] = received_.try_emplace(edge.node, count_inputs(*edge.node));
    if (is_new) {
      // The count keeps the order of the sums the same from run to run.
      due_.emplace(height_of(*edge.node), ++count_, edge.node);
    }
    at::Tensor& sum = entry->second[edge.input];
    const at::TensorOptions options = input_options_of(*edge.node, edge.input);
    const bool is_as_wanted =
        gradient.dtype() == options.dtype() && gradient.device() == options.device();
    const at::Tensor part = is_as_wanted ? gradient : gradient.to(options);
    if (sum.defined() && sum.sizes() != part.sizes()) {
      sweep_.is_elementwise = false;
      const std::vector<std::int64_t> shape = shape_of(edge);
      sum = at::sum_to(sum, shape) + at::sum_to(part, shape);
    } else {
      sum = sum.defined() ? sum + part : part;
    }
  }

  void visit(Node& node, Tensors inputs) {
    const at::Tensor gradient = inputs[0];
    Tensors outputs = call_node(node, std::move(inputs));
    if (kind_of(node) != NodeKind::Elementwise) {
      sweep_.is_elementwise = false;
      if (observe_) {
        observe_(node, gradient, outputs);
      }
      if (const std::optional<ProductOperands> operands = operands_of(node)) {
        take_product(node, *operands, gradient, outputs);
      }
    }
    for (std::size_t output = 0; output < outputs.size(); ++output) {
      deliver(next_edge_of(node, output), outputs[output]);
    }
  }

  /// A weight's gradient is a sum of outer products, one for each row.
  void take_product(const Node& node, const ProductOperands& operands, const at::Tensor& gradient,
                    Tensors& outputs) {
    const bool is_with_vector = gradient.dim() == 1;
    const Place* left = views_.find(next_edge_of(node, operands.left_output));
    if (left != nullptr && !is_with_vector) {
      sweep_.uses.push_back(
          {left, gradient.contiguous().unsqueeze(1), operands.right.contiguous().unsqueeze(0)});
      outputs[operands.left_output].reset();
    }
    if (const Place* right = views_.find(next_edge_of(node, operands.left_output + 1))) {
      const at::Tensor inputs = operands.left.t().contiguous();
      sweep_.uses.push_back({right, gradient.t().contiguous().unsqueeze(0),
                             is_with_vector ? inputs : inputs.unsqueeze(1)});
      outputs[operands.left_output + 1].reset();
    }
  }

  GraphViews& views_;
  const SweepObserver& observe_;
  Sweep sweep_;
  std::unordered_map<Node*, Tensors> received_;
  std::priority_queue<std::tuple<std::uint64_t, std::int64_t, Node*>> due_;
  std::int64_t count_ = 0;
};

}  // namespace

Sweep sweep_rows(const Edge& start, const at::Tensor& seed, GraphViews& views,
                 const SweepObserver& observe) {
  return Sweeper(views, observe).run(start, seed);
}

}  // namespace cacute::detail
