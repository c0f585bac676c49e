#include "gradients/leave_gradients.h"

#include <utility>

#include "libtorch/compat.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "tensors/tensor_lists.h"

namespace cacute::detail {
namespace {

bool can_stay(const at::Tensor& gradient, const at::Tensor& leaf) {
  return fits(gradient, leaf, gradient_type_of(leaf, gradient)) && !gradient.is_conj() &&
         !gradient.is_neg() && !is_implied_zero(gradient) && gradient.use_count() == 1 &&
         gradient.has_storage() && gradient.storage().use_count() == 1;
}

}  // namespace

void leave_gradients(const Tensors& leaves, Tensors gradients, bool all_dense) {
  // All graphs go first, since one may hold another gradient's memory.
  for (at::Tensor& gradient : gradients) {
    if (gradient.defined() && all_dense && gradient.layout() != at::kStrided) {
      gradient = gradient.to_dense();
    }
    if (gradient.defined() && (gradient.requires_grad() || gradient.is_view())) {
      gradient = unlinked(gradient);
    }
  }
  Tensors targets;
  Tensors sources;
  Tensors zeros;
  for (std::size_t i = 0; i < leaves.size(); ++i) {
    at::Tensor& gradient = gradients[i];
    const auto blank = [&] {
      return at::empty_like(leaves[i], gradient_type_of(leaves[i], gradient));
    };
    if (!gradient.defined() && all_dense) {
      gradient = zeros.emplace_back(blank());
    } else if (gradient.defined() && gradient.layout() == at::kStrided &&
               !can_stay(gradient, leaves[i])) {
      sources.push_back(std::exchange(gradient, targets.emplace_back(blank())));
    }
    leaves[i].mutable_grad() = gradient;
  }
  copy_each(targets, sources);
  zero_each(zeros);
}

void detach_gradients(const Tensors& leaves) {
  for (const at::Tensor& leaf : leaves) {
    if (leaf.grad().defined() && leaf.grad().requires_grad()) {
      leaf.mutable_grad() = unlinked(leaf.grad());
    }
  }
}

}  // namespace cacute::detail
