#include "passes/portable_windows.h"

#include <numeric>
#include <utility>

#include "libtorch/operators.h"
#include "passes/portable.h"

namespace cacute::detail {
namespace {

/// Operands whose windows differ only in their place, by one stride in the buffer.
class EvenWindows {
 public:
  EvenWindows(const Operands& one, const Window& window) : first_(one), window_(window) {
    add(one, window);
  }

  bool goes_on_with(const Operands& one, const Window& window) const {
    const std::int64_t offset = window.first.packed - window_.first.packed;
    return window.axes == window_.axes && one.packed.is_same(first_.packed) &&
           one.form == first_.form && one.packing.scale == first_.packing.scale &&
           (count() == 1 ? offset > 0 : offset == count() * stride_);
  }

  void add(Operands one, const Window& window) {
    stride_ = count() == 1 ? window.first.packed - window_.first.packed : stride_;
    for (at::Tensor* part : one.parts_like_value()) {
      if (part->defined()) {
        *part = view_of(*part, 1, 1, window, &kernels::Place::own)[0];
      }
    }
    one.window.reset();
    views_.push_back(std::move(one));
  }

  /// Their entries in the buffer, along one more dimension.
  at::Tensor packed() const {
    return view_of(first_.packed, count(), stride_, window_, &kernels::Place::packed);
  }
  /// With views of their windows in place of their tensors.
  const std::vector<Operands>& views() const { return views_; }

  void pack() const {
    Tensors sources;
    for (const Operands& one : views_) {
      sources.push_back(one.gradient);
    }
    const at::Tensor stack = at::stack(sources).to(first_.packed.scalar_type());
    packed().copy_(kernels::in_form(first_.form, stack).mul_(first_.packing.scale));
  }

 private:
  std::int64_t count() const { return static_cast<std::int64_t>(views_.size()); }

  static at::Tensor view_of(const at::Tensor& tensor, std::int64_t count, std::int64_t stride,
                            const Window& window, kernels::Index kernels::Place::*side) {
    at::DimVector sizes{count};
    at::DimVector strides{stride};
    for (const Window::Axis& axis : window.axes) {
      sizes.push_back(axis.size);
      strides.push_back(axis.stride.*side);
    }
    return tensor.as_strided(sizes, strides, tensor.storage_offset() + window.first.*side);
  }

  const Operands& first_;
  const Window& window_;
  std::int64_t stride_ = 1;
  std::vector<Operands> views_;
};

std::vector<EvenWindows> even_windows_in(const Batch& batch) {
  std::vector<EvenWindows> all;
  for (const std::size_t i : batch.indices) {
    const Operands& one = batch.all[i];
    if (!one.window || one.window->count() == 0) {
      continue;
    }
    if (!all.empty() && all.back().goes_on_with(one, *one.window)) {
      all.back().add(one, *one.window);
    } else {
      all.emplace_back(one, *one.window);
    }
  }
  return all;
}

}  // namespace

void run_portable_on_windows(Pass pass, const Batch& batch, Sums& sums) {
  const std::vector<EvenWindows> all = even_windows_in(batch);
  if (pass == Pass::Pack) {
    std::for_each(all.begin(), all.end(), std::mem_fn(&EvenWindows::pack));
    return;
  }
  Tensors copies;
  std::vector<Operands> views;
  for (const EvenWindows& windows : all) {
    const Tensors slices =
        copies.emplace_back(windows.packed().clone(at::MemoryFormat::Contiguous)).unbind();
    for (std::size_t i = 0; i < slices.size(); ++i) {
      views.emplace_back(windows.views()[i]).packed = slices[i];
    }
  }
  std::vector<std::size_t> indices(views.size());
  std::iota(indices.begin(), indices.end(), 0);
  if (!views.empty()) {
    run_portable(pass, {views, indices}, sums);
  }
  for (std::size_t i = 0; pass == Pass::AdamSteps && i < all.size(); ++i) {
    all[i].packed().copy_(copies[i]);
  }
}

}  // namespace cacute::detail
