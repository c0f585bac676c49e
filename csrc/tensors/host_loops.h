#pragma once

// What a kernel needs to run over the memory of the host's slots, on LibTorch's threads.

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <type_traits>
#include <vector>

#include "tensors/slots.h"

namespace cacute::detail {

/// A stretch of one slot's memory. Its bounds do not depend on the threads, so neither do sums.
struct Chunk {
  std::size_t slot;
  std::int64_t begin;
  std::int64_t size;

  /// Its start in a tensor that is laid out like the slot's value. Null if that is undefined.
  template <typename T>
  T* in(const at::Tensor& tensor) const {
    return tensor.defined() ? static_cast<T*>(tensor.data_ptr()) + begin : nullptr;
  }
};

std::vector<Chunk> chunks_of(const Slots& slots, const Pack& pack);

/// Calls `work` with the index of each chunk, in one parallel region. After a pass forwards, one
/// backwards starts on memory that is still in the cache.
void for_each_chunk(const std::vector<Chunk>& chunks, const std::function<void(std::size_t)>& work,
                    bool backwards = false);

/// So that autograd refuses a graph that saved the old values, as it does after any `add_`.
void mark_host_values_written(const Slots& slots);

/// The type in which values of type T are computed, and their state is kept.
template <typename T>
using Wide = std::conditional_t<std::is_same_v<T, double>, double, float>;

/// A chunk's values and gradients, as a kernel reads and writes them.
template <typename T, bool kDecays>
class Entries {
 public:
  using Number = Wide<T>;

  Entries(const Slot& slot, const Chunk& chunk, const at::Tensor& remainder)
      : value_(chunk.in<T>(slot.value)),
        gradient_(chunk.in<T>(slot.gradient)),
        remainder_(chunk.in<Wide<T>>(remainder)),
        decay_(static_cast<Wide<T>>(slot.decay)) {}

  Wide<T> rounded_value(std::int64_t i) const { return static_cast<Wide<T>>(value_[i]); }

  /// Without decay the value is not read, which saves its traffic and keeps an infinite one out.
  Wide<T> gradient(std::int64_t i) const {
    const auto plain = static_cast<Wide<T>>(gradient_[i]);
    return kDecays ? plain + decay_ * rounded_value(i) : plain;
  }

  /// These two need the remainder of a narrow slot.
  Wide<T> value(std::int64_t i) const {
    return kIsNarrow ? rounded_value(i) + remainder_[i] : rounded_value(i);
  }
  void set_value(std::int64_t i, Wide<T> whole) const {
    const auto rounded = static_cast<T>(whole);
    value_[i] = rounded;
    if constexpr (kIsNarrow) {
      remainder_[i] = whole - static_cast<Wide<T>>(rounded);
    }
  }

 private:
  static constexpr bool kIsNarrow = !std::is_same_v<T, Wide<T>>;

  T* value_;
  const T* gradient_;
  Wide<T>* remainder_;
  Wide<T> decay_;
};

/// Calls `kernel` with the chunk's `Entries`.
template <typename Kernel>
void with_entries(const Slot& slot, const Chunk& chunk, const at::Tensor& remainder,
                  const Kernel& kernel) {
  const auto with_type_of = [&](auto zero) {
    if (slot.decay == 0) {
      kernel(Entries<decltype(zero), false>(slot, chunk, remainder));
    } else {
      kernel(Entries<decltype(zero), true>(slot, chunk, remainder));
    }
  };
  switch (slot.value.scalar_type()) {
    case at::kDouble:
      return with_type_of(0.0);
    case at::kBFloat16:
      return with_type_of(at::BFloat16(0.0F));
    case at::kHalf:
      return with_type_of(at::Half(0.0F));
    default:
      return with_type_of(0.0F);
  }
}

}  // namespace cacute::detail
