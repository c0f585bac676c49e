#include "tensors/slots.h"

#include <ATen/ATen.h>
#include <c10/util/accumulate.h>

#include <algorithm>
#include <numeric>
#include <tuple>
#include <utility>

#include "libtorch/compat.h"
#include "libtorch/foreach.h"
#include "libtorch/tensor_internals.h"
#include "tensors/tensor_lists.h"

namespace cacute::detail {
namespace {

void conform_gradient(Slot& slot) {
  const at::ScalarType own_type = slot.value.scalar_type();
  const bool is_wide =
      is_narrow(slot.parameter) &&
      gradient_type_of(slot.parameter, slot.gradient) != slot.parameter.scalar_type();
  const at::ScalarType type = is_wide ? widened(own_type) : own_type;
  slot.on_host = slot.on_host && !is_wide;
  slot.gradient = dense_and_real(slot.gradient);
  if (!fits(slot.gradient, slot.value, type) ||
      (slot.on_host && !is_plain_host_memory(slot.gradient))) {
    slot.gradient = at::empty_like(slot.value, type).copy_(slot.gradient);
  }
}

void complete(Slot& slot) {
  slot.value = slot.parameter.is_complex() ? at::view_as_real(slot.parameter) : slot.parameter;
  slot.real_shape.assign(slot.shape().begin(), slot.shape().end());
  if (slot.parameter.is_complex()) {
    slot.real_shape.push_back(2);
  }
  const at::ScalarType type = slot.value.scalar_type();
  const bool has_kernels =
      type == at::kFloat || type == at::kDouble || type == at::kBFloat16 || type == at::kHalf;
  slot.on_host = has_kernels && is_plain_host_memory(slot.value);
  if (slot.named_rows.defined()) {
    slot.on_host = false;
  } else if (slot.gradient.defined()) {
    conform_gradient(slot);
  }
}

at::Tensor blank_for(const TensorField& field, const Slot& slot) {
  return field.placement == Placement::Split
             ? at::empty_like(slot.parameter, widened(slot.parameter.scalar_type()))
             : at::empty(field.replicated_shape_for(slot.parameter, slot.shape(), *slot.options),
                         slot.value.options().dtype(widened(slot.value.scalar_type())));
}

/// Whether it has the dtype, device and layout that `blank_for` gives.
bool is_in_working_form(const at::Tensor& held, const TensorField& field, const Slot& slot) {
  return field.placement == Placement::Split
             ? fits(held, slot.parameter, widened(slot.parameter.scalar_type()))
             : held.scalar_type() == widened(slot.value.scalar_type()) &&
                   held.device() == slot.value.device() && held.is_contiguous();
}

auto pack_key(const Slot& slot) {
  const at::Device device = slot.value.device();
  return std::tuple(!slot.on_host, device.type(), device.index(), slot.value.scalar_type(),
                    slot.group, slot.weight(), slot.value.is_non_overlapping_and_dense(),
                    !slot.on_host && slot.value.numel() == 0,
                    slot.named_rows.defined() ? slot.position + 1 : 0);
}

/// Into new tensors, since `.grad()` stays as the user made it.
void negate_climbing(std::vector<Slot>& slots) {
  std::vector<Slot*> climbing;
  Tensors gradients;
  for (Slot& slot : slots) {
    if (slot.climbs && !slot.named_rows.defined()) {
      climbing.push_back(&slot);
      gradients.push_back(slot.gradient);
    }
  }
  const Tensors negated = gradients.empty() ? Tensors() : multi::mul(gradients, -1);
  for (std::size_t i = 0; i < negated.size(); ++i) {
    climbing[i]->gradient = negated[i];
  }
}

}  // namespace

bool is_plain_host_memory(const at::Tensor& tensor) {
  return tensor.is_cpu() && tensor.has_storage() && !tensor.is_neg() && !is_implied_zero(tensor) &&
         !is_python_subclass(tensor) && tensor.is_non_overlapping_and_dense();
}

bool is_narrow(const at::Tensor& parameter) {
  return c10::elementSize(c10::toRealValueType(parameter.scalar_type())) < 4;
}

std::int64_t Slot::entries() const {
  return c10::multiply_integers(shape()) * (parameter.is_complex() ? 2 : 1);
}

at::Tensor peek(const Slot& slot, const TensorField& field) {
  if (!field.applies_to(slot.parameter) || !slot.state[field].defined()) {
    return {};
  }
  const at::Tensor& held = slot.state[field];
  return dense_and_real(is_in_working_form(held, field, slot) ? held
                                                              : blank_for(field, slot).copy_(held));
}

Slots::Slots(std::vector<Slot> slots) : slots_(std::move(slots)) {
  constexpr std::int64_t kPackEntries = std::int64_t{1} << 24;
  std::for_each(slots_.begin(), slots_.end(), complete);
  negate_climbing(slots_);
  const auto precedes = [](const Slot& a, const Slot& b) { return pack_key(a) < pack_key(b); };
  if (!std::is_sorted(slots_.begin(), slots_.end(), precedes)) {
    std::stable_sort(slots_.begin(), slots_.end(), precedes);
  }
  std::int64_t packed = 0;
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    const std::int64_t count = slots_[i].value.numel();
    if (slots_[i].on_host) {
      ++host_count_;
    } else if (i > 0 && !precedes(slots_[i - 1], slots_[i]) && packed + count <= kPackEntries) {
      ++device_packs_.back().count;
      packed += count;
    } else {
      device_packs_.push_back({i, 1});
      packed = count;
    }
  }
}

std::int64_t Slots::entries() const {
  std::int64_t total = 0;
  for (const Slot& slot : slots_) {
    total += slot.entries();
  }
  return total;
}

std::vector<Pack> Slots::all_packs() const {
  std::vector<Pack> packs;
  packs.reserve(host_count_ + device_packs_.size());
  for (std::size_t i = 0; i < host_count_; ++i) {
    packs.push_back({i, 1});
  }
  packs.insert(packs.end(), device_packs_.begin(), device_packs_.end());
  return packs;
}

std::vector<std::size_t> Slots::by_position() const {
  std::vector<std::size_t> order(slots_.size());
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(),
            [&](auto a, auto b) { return slots_[a].position < slots_[b].position; });
  return order;
}

Tensors Slots::state(const TensorField& field) {
  Tensors real(slots_.size());
  Tensors fresh;
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    Slot& slot = slots_[i];
    at::Tensor& held = slot.state[field];
    if (!field.applies_to(slot.parameter)) {
      held.reset();
      continue;
    }
    if (!held.defined() || !is_in_working_form(held, field, slot)) {
      const at::Tensor earlier = std::exchange(held, blank_for(field, slot));
      if (earlier.defined()) {
        held.copy_(earlier);
      } else {
        fresh.push_back(held);
      }
    }
    real[i] = held.is_complex() ? at::view_as_real(held) : held;
  }
  zero_each(fresh);
  return real;
}

Tensors Slots::values(const Pack& pack) const {
  Tensors list(pack.count);
  for (std::size_t i = 0; i < pack.count; ++i) {
    list[i] = slots_[pack.first + i].value;
  }
  return list;
}

Tensors Slots::gradients(const Pack& pack) const {
  Tensors list(pack.count);
  for (std::size_t i = 0; i < pack.count; ++i) {
    list[i] = slots_[pack.first + i].gradient;
  }
  const double decay = slots_[pack.first].decay;
  return decay == 0 ? widened(list) : multi::add(widened(list), widened(values(pack)), decay);
}

void Slots::edit_values(const Pack& pack, const Tensors& remainders,
                        const std::function<void(const Tensors&)>& edit) const {
  const Tensors held = values(pack);
  if (!is_narrow(slots_[pack.first].parameter)) {
    edit(held);
    return;
  }
  // The remainders hold the whole values for a moment.
  const Tensors whole = pack.of(remainders);
  multi::add_(whole, widened(held));
  edit(whole);
  copy_each(held, whole);
  multi::sub_(whole, widened(held));
}

}  // namespace cacute::detail
