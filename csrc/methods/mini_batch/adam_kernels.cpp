#include "methods/mini_batch/adam_kernels.h"

#include <ATen/ATen.h>
#include <ATen/TensorIterator.h>

#include <array>
#include <cmath>
#include <cstdint>
#include <initializer_list>

#include "base/simd.h"
#include "vectors/vector_pool.h"

namespace cacute::detail {
namespace {

/// The same stretch of each vector: outputs, then inputs.
template <typename T>
using Stretches = std::array<T*, 5>;

template <typename T>
CACUTE_VECTORIZED void average_stretch(const Stretches<T>& vectors, std::int64_t size, double beta1,
                                       double beta2) {
  T* new_mean = vectors[0];
  T* new_square = vectors[1];
  const T* mean = vectors[2];
  const T* square = vectors[3];
  const T* gradient = vectors[4];
  const auto mean_gain = static_cast<T>(1 - beta1);
  const auto square_gain = static_cast<T>(1 - beta2);
  const auto mean_decay = static_cast<T>(beta1);
  const auto square_decay = static_cast<T>(beta2);
#pragma omp simd
  for (std::int64_t i = 0; i < size; ++i) {
    new_mean[i] = mean_decay * mean[i] + mean_gain * gradient[i];
    new_square[i] = square_decay * square[i] + square_gain * gradient[i] * gradient[i];
  }
}

template <typename T>
CACUTE_VECTORIZED void divide_stretch(const Stretches<T>& vectors, std::int64_t size, double eps) {
  T* result = vectors[0];
  const T* numerator = vectors[1];
  const T* square = vectors[2];
#pragma omp simd
  for (std::int64_t i = 0; i < size; ++i) {
    result[i] = numerator[i] / (std::sqrt(square[i]) + static_cast<T>(eps));
  }
}

template <typename T>
CACUTE_VECTORIZED void shift_stretch(const Stretches<T>& vectors, std::int64_t size, double eps,
                                     double t) {
  T* result = vectors[0];
  const T* x = vectors[1];
  const T* numerator = vectors[2];
  const T* square = vectors[3];
#pragma omp simd
  for (std::int64_t i = 0; i < size; ++i) {
    const T denominator = std::sqrt(square[i]) + static_cast<T>(eps);
    result[i] = x[i] + static_cast<T>(t) * (numerator[i] / denominator);
  }
}

template <typename T>
Stretches<T> stretches_at(char* const* data, int count) {
  Stretches<T> vectors{};
  for (int i = 0; i < count; ++i) {
    vectors.at(i) = static_cast<T*>(static_cast<void*>(data[i]));
  }
  return vectors;
}

/// Shares the vectors out among LibTorch's threads. All are float32, or all float64.
template <typename Kernel>
void for_each_stretch(std::initializer_list<at::Tensor> outputs,
                      std::initializer_list<at::Tensor> inputs, const Kernel& kernel) {
  at::TensorIteratorConfig config;
  for (const at::Tensor& output : outputs) {
    config.add_owned_output(output);
  }
  for (const at::Tensor& input : inputs) {
    config.add_owned_input(input.contiguous());
  }
  at::TensorIterator iterator = config.build();
  // The vectors are flat, so there is one row.
  iterator.for_each(
      [&](char** data, const std::int64_t* /*strides*/, std::int64_t size, std::int64_t /*rows*/) {
        if (iterator.dtype() == at::kDouble) {
          kernel(stretches_at<double>(data, iterator.ntensors()), size);
        } else {
          kernel(stretches_at<float>(data, iterator.ntensors()), size);
        }
      });
}

at::Tensor formed(const AdamDenominator& denominator) {
  return denominator.mean_square.sqrt().add_(denominator.eps);
}

}  // namespace

AdamMoments averaged(const AdamMoments& old, const at::Tensor& gradient, double beta1,
                     double beta2) {
  if (!gradient.is_cpu()) {
    return {at::lerp(old.mean, gradient, 1 - beta1),
            (old.mean_square * beta2).addcmul_(gradient, gradient, 1 - beta2)};
  }
  AdamMoments next{blank_like(gradient), blank_like(gradient)};
  for_each_stretch({next.mean, next.mean_square}, {old.mean, old.mean_square, gradient},
                   [&](const auto& vectors, std::int64_t size) {
                     average_stretch(vectors, size, beta1, beta2);
                   });
  return next;
}

at::Tensor quotient(const at::Tensor& numerator, const AdamDenominator& denominator) {
  if (!numerator.is_cpu()) {
    return numerator / formed(denominator);
  }
  at::Tensor result = blank_like(numerator);
  for_each_stretch({result}, {numerator, denominator.mean_square},
                   [&](const auto& vectors, std::int64_t size) {
                     divide_stretch(vectors, size, denominator.eps);
                   });
  return result;
}

at::Tensor add_quotient(const at::Tensor& x, const at::Tensor& numerator,
                        const AdamDenominator& denominator, double t) {
  if (!x.is_cpu()) {
    return at::addcdiv(x, numerator, formed(denominator), t);
  }
  at::Tensor result = blank_like(x);
  for_each_stretch({result}, {x, numerator, denominator.mean_square},
                   [&](const auto& vectors, std::int64_t size) {
                     shift_stretch(vectors, size, denominator.eps, t);
                   });
  return result;
}

}  // namespace cacute::detail
