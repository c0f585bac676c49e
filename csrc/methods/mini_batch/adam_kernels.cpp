#include "methods/mini_batch/adam_kernels.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <type_traits>

#include "base/simd.h"
#include "libtorch/foreach.h"
#include "methods/mini_batch/row_updates.h"
#include "tensors/host_loops.h"

namespace cacute::detail {
namespace {

/// The scalars in the type of the arithmetic.
template <typename T>
struct AdamFormulas {
  explicit AdamFormulas(const AdamScalars& scalars)
      : beta1(static_cast<T>(scalars.beta1)),
        beta2(static_cast<T>(scalars.beta2)),
        rest1(static_cast<T>(1 - scalars.beta1)),
        rest2(static_cast<T>(1 - scalars.beta2)),
        eps(static_cast<T>(scalars.eps)),
        gain(static_cast<T>(scalars.gain)) {}

  T next_mean(T mean, T gradient) const { return beta1 * mean + rest1 * gradient; }
  T next_square(T square, T gradient) const { return beta2 * square + rest2 * gradient * gradient; }
  T scaled(T numerator, T square) const { return gain * (numerator / (std::sqrt(square) + eps)); }

  T beta1, beta2, rest1, rest2, eps, gain;
};

template <bool kAverages, typename Entries, typename T>
CACUTE_VECTORIZED void update_chunk(const Entries entries, const AdamFormulas<T> adam,
                                    const StrideFormulas<T> stride, T* means, T* squares,
                                    [[maybe_unused]] T* averages, std::int64_t size) {
#pragma omp simd
  for (std::int64_t i = 0; i < size; ++i) {
    const T gradient = entries.gradient(i);
    const T mean = adam.next_mean(means[i], gradient);
    const T square = adam.next_square(squares[i], gradient);
    means[i] = mean;
    squares[i] = square;
    const T step = adam.scaled(mean, square);
    if constexpr (kAverages) {
      entries.set_value(i, stride.next_value(entries.value(i), step, averages[i]));
    } else {
      entries.set_value(i, stride.next_value(entries.value(i), step));
    }
  }
}

template <typename Entries, typename T>
CACUTE_VECTORIZED void scale_chunk(const Entries entries, const AdamFormulas<T> adam,
                                   const T* squares, T* result, std::int64_t size) {
#pragma omp simd
  for (std::int64_t i = 0; i < size; ++i) {
    const T gradient = entries.gradient(i);
    result[i] = adam.scaled(gradient, adam.next_square(squares[i], gradient));
  }
}

}  // namespace

bool AdamKernels::suits_plain_loop(std::size_t slot) const {
  return slots_[slot].on_host && (rotation_ == nullptr || !rotation_->turns(slot));
}

Tensors AdamKernels::turned_gradients(const Pack& pack) const {
  const Tensors gradients = slots_.gradients(pack);
  return rotation_ == nullptr ? gradients : rotation_->forward(pack, gradients);
}

Tensors AdamKernels::scaled_gradients(const Pack& pack,
                                      const std::vector<AdamScalars>& scalars) const {
  if (const Slot& slot = slots_[pack.first]; slot.named_rows.defined()) {
    return {scaled_row_gradients(slot, tensors_.mean_squares[pack.first], scalars[pack.first])};
  }
  if (suits_plain_loop(pack.first)) {
    const at::Tensor& squares = tensors_.mean_squares[pack.first];
    const at::Tensor result = at::empty_like(squares);
    const std::vector<Chunk> chunks = chunks_of(slots_, pack);
    for_each_chunk(chunks, [&](std::size_t i) {
      const Chunk& chunk = chunks[i];
      with_entries(slots_[chunk.slot], chunk, {}, [&](const auto entries) {
        using T = typename decltype(entries)::Number;
        scale_chunk(entries, AdamFormulas<T>(scalars[chunk.slot]), chunk.in<T>(squares),
                    chunk.in<T>(result), chunk.size);
      });
    });
    return {result};
  }
  const std::vector<AdamScalars> own = pack.of(scalars);
  const Tensors gradients = turned_gradients(pack);
  const Tensors denominators = multi::mul(pack.of(tensors_.mean_squares), own[0].beta2);
  multi::addcmul_(denominators, gradients, gradients, 1 - own[0].beta2);
  multi::sqrt_(denominators);
  multi::add_(denominators, multi::scalars(own, &AdamScalars::eps));
  Tensors result = multi::div(gradients, denominators);
  multi::mul_(result, multi::scalars(own, &AdamScalars::gain));
  return rotation_ == nullptr ? result : rotation_->backward(pack, result);
}

void AdamKernels::update(const std::vector<AdamScalars>& scalars, const Descent& descent) const {
  std::vector<Chunk> chunks = chunks_of(slots_, slots_.on_host());
  chunks.erase(std::remove_if(chunks.begin(), chunks.end(),
                              [&](const Chunk& chunk) { return !suits_plain_loop(chunk.slot); }),
               chunks.end());
  mark_host_values_written(slots_);
  const auto update_one = [&](std::size_t i) {
    const Chunk& chunk = chunks[i];
    const std::size_t slot = chunk.slot;
    with_entries(slots_[slot], chunk, descent.remainder(slot), [&](const auto entries) {
      using T = typename decltype(entries)::Number;
      const auto run = [&](auto averages) {
        update_chunk<decltype(averages)::value>(
            entries, AdamFormulas<T>(scalars[slot]), StrideFormulas<T>(descent.stride(slot)),
            chunk.in<T>(tensors_.means[slot]), chunk.in<T>(tensors_.mean_squares[slot]),
            chunk.in<T>(descent.average(slot)), chunk.size);
      };
      descent.average(slot).defined() ? run(std::true_type()) : run(std::false_type());
    });
  };
  for_each_chunk(chunks, update_one, /*backwards=*/true);
  for (const Pack& pack : slots_.all_packs()) {
    if (slots_[pack.first].named_rows.defined()) {
      update_rows(slots_, pack.first, tensors_, scalars[pack.first], descent);
    } else if (!suits_plain_loop(pack.first) && slots_.has_entries(pack)) {
      update_pack(pack, pack.of(scalars), descent);
    }
  }
}

void AdamKernels::update_pack(const Pack& pack, const std::vector<AdamScalars>& scalars,
                              const Descent& descent) const {
  // A pack has one group, and so one pair of betas.
  const double beta1 = scalars[0].beta1;
  const double beta2 = scalars[0].beta2;
  const Tensors gradients = turned_gradients(pack);
  const Tensors means = pack.of(tensors_.means);
  const Tensors squares = pack.of(tensors_.mean_squares);
  multi::mul_(means, beta1);
  multi::add_(means, gradients, 1 - beta1);
  multi::mul_(squares, beta2);
  multi::addcmul_(squares, gradients, gradients, 1 - beta2);
  const Tensors denominators = multi::sqrt(squares);
  multi::add_(denominators, multi::scalars(scalars, &AdamScalars::eps));
  const auto gains = multi::scalars(scalars, [](const AdamScalars& one) { return -one.gain; });
  if (rotation_ == nullptr) {
    descent.apply(pack, [&](const Tensors& targets) {
      multi::addcdiv_(targets, means, denominators, gains);
    });
    return;
  }
  rotation_->observe(pack, gradients);
  const Tensors steps = rotation_->backward(pack, multi::div(means, denominators));
  multi::mul_(steps, gains);
  descent.apply(pack, [&](const Tensors& targets) { multi::add_(targets, steps); });
}

}  // namespace cacute::detail
