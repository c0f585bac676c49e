#include "methods/mini_batch/adam_kernels.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "base/simd.h"
#include "libtorch/foreach.h"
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
        gain(static_cast<T>(scalars.gain)),
        shrink(static_cast<T>(scalars.shrink)) {}

  T next_mean(T mean, T gradient) const { return beta1 * mean + rest1 * gradient; }
  T next_square(T square, T gradient) const { return beta2 * square + rest2 * gradient * gradient; }
  T scaled(T numerator, T square) const { return gain * (numerator / (std::sqrt(square) + eps)); }

  T beta1, beta2, rest1, rest2, eps, gain, shrink;
};

template <typename Entries, typename T>
CACUTE_VECTORIZED void update_chunk(const Entries entries, const AdamFormulas<T> adam, T* means,
                                    T* squares, std::int64_t size) {
#pragma omp simd
  for (std::int64_t i = 0; i < size; ++i) {
    const T gradient = entries.gradient(i);
    const T mean = adam.next_mean(means[i], gradient);
    const T square = adam.next_square(squares[i], gradient);
    means[i] = mean;
    squares[i] = square;
    entries.set_value(i, adam.shrink * entries.value(i) - adam.scaled(mean, square));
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

std::vector<at::Scalar> listed(const std::vector<AdamScalars>& scalars, double AdamScalars::*member,
                               double sign = 1) {
  std::vector<at::Scalar> list;
  list.reserve(scalars.size());
  for (const AdamScalars& one : scalars) {
    list.emplace_back(sign * one.*member);
  }
  return list;
}

}  // namespace

Tensors AdamKernels::scaled_gradients(const Pack& pack,
                                      const std::vector<AdamScalars>& scalars) const {
  if (slots_[pack.first].on_host) {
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
  const Tensors gradients = slots_.gradients(pack);
  const Tensors denominators = multi::mul(pack.of(tensors_.mean_squares), own[0].beta2);
  multi::addcmul_(denominators, gradients, gradients, 1 - own[0].beta2);
  multi::sqrt_(denominators);
  multi::add_(denominators, listed(own, &AdamScalars::eps));
  Tensors result = multi::div(gradients, denominators);
  multi::mul_(result, listed(own, &AdamScalars::gain));
  return result;
}

void AdamKernels::update(const std::vector<AdamScalars>& scalars) const {
  const std::vector<Chunk> chunks = chunks_of(slots_, slots_.on_host());
  mark_host_values_written(slots_);
  const auto update_one = [&](std::size_t i) {
    const Chunk& chunk = chunks[i];
    const std::size_t slot = chunk.slot;
    with_entries(slots_[slot], chunk, tensors_.remainders[slot], [&](const auto entries) {
      using T = typename decltype(entries)::Number;
      update_chunk(entries, AdamFormulas<T>(scalars[slot]), chunk.in<T>(tensors_.means[slot]),
                   chunk.in<T>(tensors_.mean_squares[slot]), chunk.size);
    });
  };
  for_each_chunk(chunks, update_one, /*backwards=*/true);
  for (const Pack& pack : slots_.device_packs()) {
    update_on_device(pack, pack.of(scalars));
  }
}

void AdamKernels::update_on_device(const Pack& pack,
                                   const std::vector<AdamScalars>& scalars) const {
  // A pack has one group, and so one pair of betas.
  const double beta1 = scalars[0].beta1;
  const double beta2 = scalars[0].beta2;
  const Tensors gradients = slots_.gradients(pack);
  const Tensors means = pack.of(tensors_.means);
  const Tensors squares = pack.of(tensors_.mean_squares);
  multi::mul_(means, beta1);
  multi::add_(means, gradients, 1 - beta1);
  multi::mul_(squares, beta2);
  multi::addcmul_(squares, gradients, gradients, 1 - beta2);
  const Tensors denominators = multi::sqrt(squares);
  multi::add_(denominators, listed(scalars, &AdamScalars::eps));
  slots_.edit_values(pack, tensors_.remainders, [&](const Tensors& values) {
    if (std::any_of(scalars.begin(), scalars.end(), [](auto one) { return one.shrink != 1; })) {
      multi::mul_(values, listed(scalars, &AdamScalars::shrink));
    }
    multi::addcdiv_(values, means, denominators, listed(scalars, &AdamScalars::gain, -1));
  });
}

}  // namespace cacute::detail
