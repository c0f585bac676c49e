#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <mutex>
#include <utility>
#include <vector>

#include "gradients/reducing_wrapper.h"
#include "libtorch/graph_internals.h"
#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// Sees, for as long as it lives, what `backward` delivers to the leaves' `.grad()`.
class BackwardWatch {
 public:
  /// What is kept of each gradient as it is delivered.
  enum class Keeps : std::uint8_t {
    /// Its version, which misses writes through `data()`, as by LibTorch's own clipping.
    Version,
    Norm,
    Copy,
  };

  /// `on_first` gets the leaf of the first delivery, just after it. `wrapper` may be null.
  BackwardWatch(const Tensors& leaves, Keeps keeps, ReducingWrapper* wrapper,
                std::function<void(std::size_t)> on_first);
  BackwardWatch(const BackwardWatch&) = delete;
  BackwardWatch& operator=(const BackwardWatch&) = delete;
  ~BackwardWatch();

  bool saw_backward() const { return saw_backward_; }
  bool reached(std::size_t leaf) const { return delivered_[leaf].first != nullptr; }
  /// The rounding of the narrowest dtype in the graph.
  double epsilon() const { return epsilon_; }

  /// Whether these, taken from `.grad()`, have been written to since their delivery.
  bool were_edited(const Tensors& gradients) const;
  /// Whether they differ from the copies only by entries that have shrunk, as clipping does it.
  bool were_clipped(const Tensors& gradients) const;
  const Tensors& copies() const { return kept_; }

 private:
  /// Which tensor it is, and how often it has been changed.
  using Edition = std::pair<const void*, std::int64_t>;

  static Edition edition_of(const at::Tensor& gradient);
  void receive(std::size_t leaf);

  const Tensors& leaves_;
  Keeps keeps_;
  std::function<void(std::size_t)> on_first_;
  std::vector<HookRemover> hook_removers_;

  /// Autograd has a thread for each device.
  std::mutex mutex_;
  bool saw_backward_ = false;
  double epsilon_ = 0;
  std::vector<Edition> delivered_;
  Tensors kept_;
};

}  // namespace cacute::detail
