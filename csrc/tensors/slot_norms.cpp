#include "tensors/slot_norms.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <array>

#include "base/lane_sum.h"
#include "libtorch/compat.h"
#include "tensors/host_loops.h"
#include "tensors/tensor_lists.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// In float64, so that no square overflows or underflows.
template <typename Entry>
double sum_of_squares(const Entry entry, std::int64_t size) {
  const auto square = [=](std::int64_t i) {
    const double number = entry(i);
    return number * number;
  };
  return sum_in_lanes(square, size);
}

/// ‖gradient‖² and ‖value‖² for each slot of a pack.
struct Squares {
  at::Tensor gradients;
  at::Tensor values;
};

Squares host_squares(const Slots& slots, bool with_values, const ChunkVisitor& visit = {}) {
  const std::vector<Chunk> chunks = chunks_of(slots, slots.on_host());
  std::vector<std::array<double, 2>> sums(chunks.size());
  for_each_chunk(chunks, [&](std::size_t i) {
    const Chunk& chunk = chunks[i];
    with_entries(slots[chunk.slot], chunk, {}, [&](const auto entries) {
      sums[i][0] = sum_of_squares([=](std::int64_t j) { return entries.gradient(j); }, chunk.size);
      if (with_values) {
        sums[i][1] =
            sum_of_squares([=](std::int64_t j) { return entries.rounded_value(j); }, chunk.size);
      }
    });
    if (visit) {
      visit(i);
    }
  });
  std::vector<double> gradients(slots.on_host().count);
  std::vector<double> values(gradients.size());
  for (std::size_t i = 0; i < chunks.size(); ++i) {
    gradients[chunks[i].slot] += slots[chunks[i].slot].weight() * sums[i][0];
    values[chunks[i].slot] += sums[i][1];
  }
  return {at::tensor(gradients, at::kDouble),
          with_values ? at::tensor(values, at::kDouble) : at::Tensor()};
}

at::Tensor device_squares(const Tensors& tensors, at::Device home) {
  if (tensors[0].numel() == 0) {
    return at::zeros({static_cast<std::int64_t>(tensors.size())},
                     at::device(home).dtype(accumulator_type(home)));
  }
  const at::Tensor norms = at::stack(norm_each(tensors, accumulator_type(tensors[0].device())));
  return norms.to(home).to(accumulator_type(home)).square();
}

}  // namespace

SlotNorms norms_of(const Slots& slots, const ChunkVisitor& visit) {
  const bool decays =
      std::any_of(slots.begin(), slots.end(), [](const Slot& slot) { return slot.decay != 0; });
  Tensors gradients;
  Tensors decay_losses;
  if (slots.on_host().count > 0) {
    const Squares squares = host_squares(slots, decays, visit);
    gradients.push_back(squares.gradients);
    double loss = 0;
    for (std::size_t i = 0; i < slots.on_host().count; ++i) {
      const double decay = slots[i].weight() * slots[i].decay;
      loss += decay == 0 ? 0 : decay / 2 * squares.values.data_ptr<double>()[i];
    }
    decay_losses.push_back(host_scalar(loss));
  }
  for (const Pack& pack : slots.device_packs()) {
    const double weight = slots[pack.first].weight();
    const double decay = weight * slots[pack.first].decay;
    gradients.push_back(device_squares(slots.gradients(pack), slots.home()));
    if (weight != 1) {
      gradients.back().mul_(weight);
    }
    if (decay != 0) {
      const at::Tensor values = device_squares(widened(slots.values(pack)), slots.home());
      decay_losses.push_back(values.sum() * (decay / 2));
    }
  }
  const at::Tensor squares = joined(gradients);
  return {squares.sum().sqrt(), decays ? joined(decay_losses).sum() : at::Tensor(), squares};
}

at::Tensor value_norm_of(const Slots& slots) {
  Tensors squares;
  if (slots.on_host().count > 0) {
    squares.push_back(host_squares(slots, /*with_values=*/true).values);
  }
  for (const Pack& pack : slots.device_packs()) {
    squares.push_back(device_squares(widened(slots.values(pack)), slots.home()));
  }
  return joined(squares).nan_to_num(0.0, 0.0).sum().sqrt();
}

}  // namespace cacute::detail
