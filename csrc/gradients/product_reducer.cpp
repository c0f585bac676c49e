#include "gradients/product_reducer.h"

#include <algorithm>
#include <map>
#include <string>
#include <unordered_map>
#include <utility>

#include "libtorch/operators.h"
#include "tensors/host_pages.h"
#include "tensors/tensor_lists.h"

namespace cacute::detail {
namespace {

/// v for the nodes through which large leaves receive their terms, shaped as those terms are.
std::unordered_map<const Node*, at::Tensor> directions_at(const std::vector<Node*>& nodes,
                                                          const Tensors& leaves, const Tensors& v) {
  constexpr std::int64_t kLeastEntries = 1 << 14;
  std::unordered_map<const Node*, at::Tensor> sinks;
  for (std::size_t i = 0; i < leaves.size(); ++i) {
    // A user's hook must see the whole gradient.
    if (v[i].defined() && v[i].numel() >= kLeastEntries && !has_hooks(leaves[i])) {
      if (const Node* sink = sink_of(leaves[i])) {
        sinks[sink] = v[i];
      }
    }
  }
  // The weight of a linear layer is transposed first, and its terms meet there.
  std::unordered_map<const Node*, at::Tensor> directions = sinks;
  for (const Node* node : nodes) {
    const auto sink = count_outputs(*node) == 1 ? sinks.find(successor_of(*node, 0)) : sinks.end();
    if (sink != sinks.end() && is_transpose(*node)) {
      directions[node] = sink->second.t();
    }
  }
  return directions;
}

}  // namespace

ProductReducer::ProductReducer(const Tensors& gradients, const Tensors& leaves, const Tensors& v)
    : v_(v) {
  const std::vector<Node*> nodes = nodes_behind(gradients);
  const auto directions = directions_at(nodes, leaves, v);
  for (Node* node : nodes) {
    for (std::size_t output = 0; output < count_outputs(*node); ++output) {
      const auto direction = directions.find(successor_of(*node, output));
      if (direction != directions.end()) {
        intercept(*node, output, dense_and_real(direction->second));
      }
    }
  }
}

ProductReducer::~ProductReducer() {
  for (const HookRemover& remove : hook_removers_) {
    remove();
  }
}

void ProductReducer::intercept(Node& node, std::size_t output, const at::Tensor& direction) {
  const auto reduce = [&sum = sums_.emplace_back(), output, direction, this](Tensors& terms) {
    if (at::Tensor term = std::exchange(terms[output], at::Tensor()); term.defined()) {
      sum = dot_of({direction}, {term});
      // Autograd holds this one until the hook returns, and has let go of the one before.
      if (term.is_cpu()) {
        const std::lock_guard<std::mutex> lock(mutex_);
        discard(std::exchange(last_host_term_, std::move(term)));
      }
    }
  };
  hook_removers_.push_back(hook_outputs(node, reduce));
}

at::Tensor ProductReducer::total(const Tensors& rest) const {
  std::map<std::string, std::pair<Tensors, Tensors>> by_device;
  for (std::size_t i = 0; i < v_.size(); ++i) {
    if (v_[i].defined()) {
      auto& [directions, products] = by_device[v_[i].device().str()];
      directions.push_back(dense_and_real(v_[i]));
      products.push_back(rest[i]);
    }
  }
  at::Tensor result;
  const auto add = [&](const at::Tensor& term) {
    if (term.defined()) {
      result = result.defined() ? result + term.to(result.device()) : term;
    }
  };
  for (const auto& [device, lists] : by_device) {
    add(dot_of(lists.first, lists.second));
  }
  std::for_each(sums_.begin(), sums_.end(), add);
  return result;
}

}  // namespace cacute::detail
