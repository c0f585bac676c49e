#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <utility>
#include <vector>

namespace cacute {

/// What data-parallel training needs of a process group.
struct Communicator {
  int rank = 0;
  /// Replaces the tensor by its sum over all ranks, with the same bits on each.
  std::function<void(at::Tensor&)> all_reduce;
};

/// Wraps a pointer to any `c10d` process group or backend, such as `ProcessGroupGloo`.
/// A template, since their common base class differs between LibTorch 1.13 and 2.x.
template <typename GroupPointer>
Communicator communicator(GroupPointer group) {
  const int rank = group->getRank();
  return {rank, [group = std::move(group)](at::Tensor& tensor) {
            std::vector<at::Tensor> tensors{tensor};
            group->allreduce(tensors)->wait();
          }};
}

}  // namespace cacute
