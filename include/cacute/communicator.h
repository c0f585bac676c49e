#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <utility>
#include <vector>

namespace cacute {

/// What data-parallel training needs of a process group.
///
///     cacute::CaCuLBFGS optimizer(model->parameters());
///     optimizer.distribute({/*rank=*/0, [](torch::Tensor&) {}});  // a world of one rank
struct Communicator {
  /// This process, from 0.
  int rank = 0;
  /// Replaces the tensor by its sum over all ranks, with the same bits on each.
  std::function<void(at::Tensor&)> all_reduce;
};

/// Makes the argument of `optimizer.distribute(cacute::communicator(group))`.
/// A template, since the groups' common base class differs between LibTorch 1.13 and 2.x.
/// \param group Points to any `c10d` process group or backend, such as `ProcessGroupGloo`.
template <typename GroupPointer>
Communicator communicator(GroupPointer group) {
  const int rank = group->getRank();
  return {rank, [group = std::move(group)](at::Tensor& tensor) {
            std::vector<at::Tensor> tensors{tensor};
            group->allreduce(tensors)->wait();
          }};
}

}  // namespace cacute
