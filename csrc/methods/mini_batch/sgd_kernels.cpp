#include "methods/mini_batch/sgd_kernels.h"

#include <ATen/ATen.h>

#include <atomic>
#include <cstdint>

#include "base/simd.h"
#include "libtorch/foreach.h"
#include "tensors/host_loops.h"
#include "tensors/tensor_lists.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

template <typename Entries, typename T>
CACUTE_VECTORIZED bool subtract_in_chunk(const Entries entries, T step_size, std::int64_t size) {
  int changes = 0;
#pragma omp simd reduction(+ : changes)
  for (std::int64_t i = 0; i < size; ++i) {
    const T before = entries.value(i);
    const T after = before - step_size * entries.gradient(i);
    entries.set_value(i, after);
    changes += after != before ? 1 : 0;
  }
  return changes > 0;
}

bool subtract_on_host(const Slots& slots, const Tensors& remainders,
                      const std::vector<double>& step_sizes) {
  const std::vector<Chunk> chunks = chunks_of(slots, slots.on_host());
  std::atomic<bool> has_changed{false};
  mark_host_values_written(slots);
  for_each_chunk(chunks, [&](std::size_t i) {
    const Slot& slot = slots[chunks[i].slot];
    with_entries(slot, chunks[i], remainders[chunks[i].slot], [&](const auto entries) {
      using T = typename decltype(entries)::Number;
      if (subtract_in_chunk(entries, static_cast<T>(step_sizes[slot.group]), chunks[i].size)) {
        has_changed = true;
      }
    });
  });
  return has_changed;
}

}  // namespace

at::Tensor subtract_gradients(Slots& slots, const Tensors& step_sizes, const at::Tensor& moves) {
  const Tensors remainders = slots.state(kRemainder);
  at::Tensor has_changed = at::zeros_like(moves);
  // With any slot on the host, that is the home, and reading is free.
  if (slots.on_host().count > 0 && read(moves) != 0) {
    has_changed.fill_(subtract_on_host(slots, remainders, read_all(step_sizes)));
  }
  for (const Pack& pack : slots.device_packs()) {
    const at::Device device = slots[pack.first].value.device();
    slots.edit_values(pack, remainders, [&](const Tensors& values) {
      // Multi-tensor operations cannot mask a NaN by a scalar on the device.
      const at::Tensor change =
          (joined(slots.gradients(pack), values) * step_sizes[slots[pack.first].group].to(device))
              .masked_fill_(moves.logical_not().to(device), 0);
      const at::Tensor before = joined(values);
      has_changed.logical_or_((before - change).ne(before).any().to(slots.home()));
      multi::sub_(values, split_like(change, values));
    });
  }
  return has_changed;
}

}  // namespace cacute::detail
