#pragma once

// Makes the kernels' operations from tensors.

#include <type_traits>

#include "kernels/operations.h"
#include "passes/passes.h"

namespace cacute::detail {

template <typename T>
T* memory_of(const at::Tensor& tensor) {
  return tensor.defined() ? static_cast<T*>(tensor.data_ptr()) : nullptr;
}

/// Scalars in float64, in the type of the arithmetic.
template <typename W, template <typename> class Scalars>
Scalars<W> rounded_to(const Scalars<double>& scalars) {
  return Scalars<W>::from([&](auto member) { return static_cast<W>(scalars.*member); });
}

template <typename W>
kernels::GradientTerms<W> terms_of(const Operands& one) {
  return {static_cast<W>(one.terms.sign), static_cast<W>(one.terms.l2)};
}

template <typename T>
kernels::Values<T> values_of(const Operands& one) {
  return {memory_of<T>(one.value), memory_of<kernels::Wide<T>>(one.remainder)};
}

template <typename W>
kernels::Moments<W> moments_of(const Operands& one) {
  return {memory_of<W>(one.mean), memory_of<W>(one.mean_square), rounded_to<W>(one.adam)};
}

template <typename W>
kernels::Gaps<W> gaps_of(const Operands& one) {
  return {memory_of<W>(one.gap), memory_of<unsigned short>(one.fingerprint)};
}

template <typename T, bool kAverages>
kernels::Descent<T, kAverages> descent_of(const Operands& one) {
  using W = kernels::Wide<T>;
  return {values_of<T>(one), gaps_of<W>(one), rounded_to<W>(one.update)};
}

/// Calls `work` with a value of the kernels' type for this dtype.
template <typename Work>
void with_value_type(at::ScalarType type, const Work& work) {
  switch (type) {
    case at::kDouble:
      return work(double{});
    case at::kBFloat16:
      return work(kernels::BFloat16{});
    case at::kHalf:
      return work(kernels::Half{});
    default:
      return work(float{});
  }
}

/// Calls `work` with the flag as a type.
template <typename Work>
void with_flag(bool flag, const Work& work) {
  flag ? work(std::true_type()) : work(std::false_type());
}

}  // namespace cacute::detail
