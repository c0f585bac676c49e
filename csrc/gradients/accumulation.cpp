#include "gradients/accumulation.h"

#include <algorithm>

#include "gradients/gradient_stamp.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"

namespace cacute::detail {
namespace {

bool has_values(const at::Tensor& gradient) {
  return gradient.defined() && dense_and_real(gradient).any().item<bool>();
}

/// To look at another tensor's values would stall a device, or be a collective.
bool is_free_to_read(const at::Tensor& gradient) {
  return gradient.is_cpu() && !is_python_subclass(gradient);
}

Tensors users_among(Tensors gradients) {
  std::replace_if(gradients.begin(), gradients.end(), is_leftover, at::Tensor());
  // `zero_grad` may leave zeros.
  const bool are_zeros = std::all_of(gradients.begin(), gradients.end(), [](const at::Tensor& one) {
    return !one.defined() || (is_free_to_read(one) && !has_values(one));
  });
  return are_zeros ? Tensors() : gradients;
}

}  // namespace

Accumulation::Accumulation(const ParameterVector& parameters, bool in_place)
    : parameters_(parameters), in_place_(in_place) {
  if (!in_place) {
    earlier_ = parameters.take_gradients();
    return;
  }
  for (const at::Tensor& gradient : parameters.gradients()) {
    began_with_gradients_ = began_with_gradients_ || gradient.defined();
    // So that it can be told from one that the closure makes. A graph would object to that.
    if (gradient.defined() && !gradient.requires_grad() && !changes_since_stamp(gradient)) {
      stamp(gradient, 1);
    }
  }
}

void Accumulation::before_closure() {
  unclaimed_ = users_among(earlier_);
  const Tensors& leaves = parameters_.leaves();
  for (std::size_t leaf = 0; leaf < unclaimed_.size(); ++leaf) {
    if (unclaimed_[leaf].defined() &&
        (!decoy_leaf_ || leaves[leaf].numel() < leaves[*decoy_leaf_].numel())) {
      decoy_leaf_ = leaf;
    }
  }
  if (decoy_leaf_) {
    const at::Tensor& leaf = leaves[*decoy_leaf_];
    leaf.mutable_grad() = at::zeros_like(leaf, unclaimed_[*decoy_leaf_].scalar_type());
    stamp(leaf.grad());
  }
}

void Accumulation::on_first_delivery(std::size_t leaf) {
  if (!decoy_leaf_) {
    return;
  }
  const at::Tensor& gradient = parameters_.leaves()[*decoy_leaf_].grad();
  const bool was_reached = leaf == *decoy_leaf_;
  // With `create_graph`, a delivery replaces the tensor, and nothing can be told.
  const bool is_unknown = was_reached && gradient.defined() && gradient.requires_grad();
  if (!is_unknown && changes_since_stamp(gradient) != (was_reached ? 1U : 0U)) {
    unclaimed_.clear();
  }
}

Tensors Accumulation::after_closure(const BackwardWatch& watch, bool loss_has_graph) {
  if (in_place_) {
    return take_in_place(watch);
  }
  Tensors gradients = parameters_.take_gradients();
  if (decoy_leaf_ && !watch.reached(*decoy_leaf_)) {
    const std::optional<std::uint32_t> changes = changes_since_stamp(gradients[*decoy_leaf_]);
    if (!watch.saw_backward() && changes != 0U) {
      unclaimed_.clear();
    }
    // Unless the closure has written a gradient into it by hand.
    if (changes == 0U || (changes && (watch.saw_backward() || loss_has_graph))) {
      gradients[*decoy_leaf_].reset();
    }
  }
  return gradients;
}

Tensors Accumulation::take_in_place(const BackwardWatch& watch) {
  earlier_ = parameters_.take_gradients();
  bool has_new = watch.saw_backward();
  bool has_old = false;
  for (const at::Tensor& gradient : earlier_) {
    if (gradient.defined()) {
      const bool is_old = changes_since_stamp(gradient).has_value();
      // A sum of sparse gradients, or of those with a graph, is a new tensor.
      const bool may_be_old =
          began_with_gradients_ && (gradient.requires_grad() || gradient.is_sparse());
      has_new = has_new || !(is_old || may_be_old);
      has_old = has_old || is_old || may_be_old;
    }
  }
  if (has_new) {
    was_added_to_ = has_old;
    return earlier_;
  }
  unclaimed_ = users_among(earlier_);
  return Tensors(earlier_.size());
}

bool Accumulation::has_unclaimed_values() const {
  return std::any_of(unclaimed_.begin(), unclaimed_.end(), [](const at::Tensor& gradient) {
    // One change to the last step's gradient is most likely `zero_grad`.
    return gradient.defined() &&
           (is_free_to_read(gradient) || changes_since_stamp(gradient) != 1U) &&
           (is_python_subclass(gradient) || has_values(gradient));
  });
}

bool Accumulation::was_cleared() const {
  return (in_place_ || any_defined(earlier_)) &&
         std::none_of(earlier_.begin(), earlier_.end(), is_leftover);
}

void Accumulation::replace(const Tensors& originals, const Tensors& copies) {
  for (std::size_t leaf = 0; leaf < std::min(earlier_.size(), originals.size()); ++leaf) {
    if (earlier_[leaf].is_same(originals[leaf])) {
      earlier_[leaf] = copies[leaf];
    }
  }
}

void Accumulation::drop_leftovers() {
  std::replace_if(earlier_.begin(), earlier_.end(), is_leftover, at::Tensor());
}

void Accumulation::finish() {
  earlier_.clear();
  unclaimed_.clear();
}

void Accumulation::restore() const {
  if (!earlier_.empty()) {
    parameters_.set_gradients(earlier_);
  }
}

}  // namespace cacute::detail
