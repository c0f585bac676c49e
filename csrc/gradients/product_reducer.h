#pragma once

#include <ATen/core/Tensor.h>

#include <deque>
#include <mutex>
#include <vector>

#include "libtorch/graph_internals.h"
#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// Sums ⟨v, Bv⟩ during a double backward pass. A leaf's part of Bv arrives in two or more terms,
/// and autograd would hold all first terms while it waits for the second. For large leaves, this
/// takes each term out of the pass as it is made.
class ProductReducer {
 public:
  /// It watches the graph behind the gradients for as long as it lives.
  ProductReducer(const Tensors& gradients, const Tensors& leaves, const Tensors& v);
  ProductReducer(const ProductReducer&) = delete;
  ProductReducer& operator=(const ProductReducer&) = delete;
  ~ProductReducer();

  /// `rest` is the result of the pass.
  at::Tensor total(const Tensors& rest) const;

 private:
  void intercept(Node& node, std::size_t output, const at::Tensor& direction);

  const Tensors& v_;
  std::vector<HookRemover> hook_removers_;
  /// One for each hook, so that neither threads nor their order matter.
  std::deque<at::Tensor> sums_;
  std::mutex mutex_;
  at::Tensor last_host_term_;
};

}  // namespace cacute::detail
