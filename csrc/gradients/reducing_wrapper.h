#pragma once

#include <ATen/core/Tensor.h>

#include <cstddef>
#include <functional>

#include "vectors/multi_tensor.h"

namespace cacute::detail {

/// A wrapper around the model that reduces the gradients over the ranks, as DDP and FSDP do. It
/// does so only within `backward`, and only for what then lies in `.grad()`.
class ReducingWrapper {
 public:
  virtual ~ReducingWrapper() = default;

  /// Until `stop_watching`, calls `receive` with each leaf whose `.grad()` has just been added to.
  /// Autograd's own hooks would miss what FSDP delivers.
  virtual void watch(const Tensors& leaves, std::function<void(std::size_t)> receive) = 0;
  virtual void stop_watching() noexcept = 0;

  virtual void backward(const at::Tensor& loss) = 0;
  /// Comes last, with the gradients in `.grad()`. Takes this rank's loss, which may be undefined,
  /// and returns that of the step.
  virtual at::Tensor finish(const at::Tensor& loss) = 0;
};

}  // namespace cacute::detail
