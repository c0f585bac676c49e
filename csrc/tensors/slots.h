#pragma once

#include <ATen/core/DimVector.h>
#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <vector>

#include "tensors/sharding.h"
#include "tensors/slot_state.h"
#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// False for other devices, Python subclasses, and tensors whose zeros or sign are implied.
bool is_plain_host_memory(const at::Tensor& tensor);

/// Whether it has 16 bits, and so needs a remainder to keep small updates.
bool is_narrow(const at::Tensor& parameter);

/// What the values of a narrow parameter lack to their float32 ones. A method's kernels need it.
inline constexpr TensorField kRemainder =
    TensorField::like_parameter("remainder", IfMissing::StartAtZero, is_narrow);

/// A parameter that a step updates in place.
struct Slot {
  at::Tensor parameter;
  /// Null unless the layer is spread over ranks, and `parameter` is this rank's part.
  const Shard* shard = nullptr;
  /// Its places among all parameters, and among the step's leaves and groups.
  std::size_t position = 0;
  std::size_t leaf = 0;
  std::size_t group = 0;
  /// Those of its group.
  const OptionSet* options = nullptr;
  /// The method sees gradient + decay · value.
  double decay = 0;
  /// Whether the method sees the loss with the opposite sign.
  bool climbs = false;
  /// Dense and real, with the layout of `value` where that has no gaps. It has its dtype, or the
  /// wider one that the parameter asks for. Outside a step it is undefined.
  at::Tensor gradient;
  /// If this is defined, only these rows move, and `gradient` has no others.
  at::Tensor named_rows;
  /// A draft, which is kept only if the step moves. It shares its tensors with the kept one.
  SlotState state;

  /// The parameter's memory, as real numbers.
  at::Tensor value;
  /// The whole layer's as real numbers, so that a complex one steps as its real view does.
  at::DimVector real_shape;
  /// Whether a plain loop over its memory can serve.
  bool on_host = false;

  /// The shape and the number of real entries of the whole layer.
  at::IntArrayRef shape() const {
    return shard != nullptr ? shard->whole_shape : parameter.sizes();
  }
  std::int64_t entries() const;
  /// Whether no rank holds the whole layer.
  bool is_split() const { return shard != nullptr && shard->gather; }
  /// What its entries count for in a sum over ranks.
  double weight() const { return shard != nullptr ? shard->weight : 1; }
};

/// A split field of the slot as real numbers, in the form that `Slots::state` would give it. The
/// state is not changed. Undefined if it lacks the field.
at::Tensor peek(const Slot& slot, const TensorField& field);

/// A run of slots that are handled together.
struct Pack {
  std::size_t first = 0;
  std::size_t count = 0;

  template <typename T>
  std::vector<T> of(const std::vector<T>& all) const {
    const auto start = all.begin() + static_cast<std::ptrdiff_t>(first);
    return {start, start + static_cast<std::ptrdiff_t>(count)};
  }
};

/// The slots of one step. Those on the host come first, and the others are sorted into packs.
class Slots {
 public:
  Slots() = default;
  /// Completes slots that have their parameter, and its gradient in any form.
  explicit Slots(std::vector<Slot> slots);

  std::size_t size() const { return slots_.size(); }
  Slot& operator[](std::size_t i) { return slots_[i]; }
  const Slot& operator[](std::size_t i) const { return slots_[i]; }
  auto begin() const { return slots_.begin(); }
  auto end() const { return slots_.end(); }
  /// The number of real entries of the whole layers.
  std::int64_t entries() const;

  Pack on_host() const { return {0, host_count_}; }
  /// For multi-tensor operations. A pack has one device, dtype, group and weight, and few enough
  /// entries that its temporaries take little memory. Tensors with gaps, and empty ones, are packed
  /// apart, since either would cost a launch for each tensor. A slot with named rows is alone.
  const std::vector<Pack>& device_packs() const { return device_packs_; }
  bool has_entries(const Pack& pack) const { return slots_[pack.first].value.numel() > 0; }
  /// Each slot of the host on its own, then the device packs.
  std::vector<Pack> all_packs() const;
  /// The indices of the slots in the order of their parameters, which is the same on every rank.
  std::vector<std::size_t> by_position() const;
  /// Where sums over the slots are kept.
  at::Device home() const { return slots_.front().value.device(); }

  /// A field of each slot's state, as real numbers. It is made if it is new, and follows a
  /// parameter that was converted or moved. Undefined for a slot that does not need it.
  Tensors state(const TensorField& field);

  Tensors values(const Pack& pack) const;
  /// With the decay, in at least float32. Not to be written to.
  Tensors gradients(const Pack& pack) const;
  /// Lets `edit` change the values in place, in at least float32.
  void edit_values(const Pack& pack, const Tensors& remainders,
                   const std::function<void(const Tensors&)>& edit) const;

 private:
  std::vector<Slot> slots_;
  std::size_t host_count_ = 0;
  std::vector<Pack> device_packs_;
};

}  // namespace cacute::detail
