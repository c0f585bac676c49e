#pragma once

// What we need to know of a tensor, and LibTorch tells only under private names.

#include <ATen/EmptyTensor.h>
#include <ATen/ScalarOps.h>
#include <ATen/TensorIterator.h>
#include <ATen/core/Tensor.h>

#include <cstdint>

namespace cacute::detail {

/// LibTorch's own loops use one thread up to so many entries.
constexpr std::int64_t kSerialEntries = at::internal::GRAIN_SIZE;

/// Equal for two tensors if and only if they are the same tensor.
inline const void* identity_of(const at::Tensor& tensor) {
  return tensor.unsafeGetTensorImpl();
}

/// Keeps a tensor's identity from being given to another, without keeping its memory.
class WeakTensor {
 public:
  explicit WeakTensor(const at::Tensor& tensor) : pointer_(tensor.getIntrusivePtr()) {}
  bool expired() const { return pointer_.expired(); }

 private:
  c10::weak_intrusive_ptr<c10::TensorImpl, c10::UndefinedTensorImpl> pointer_;
};

/// The count of changes in place, by which autograd refuses a graph that saved older values.
inline std::int64_t version_of(const at::Tensor& tensor) {
  return tensor._version();
}
inline void bump_version(const at::Tensor& tensor) {
  tensor.unsafeGetTensorImpl()->bump_version();
}

/// The same memory, in a tensor that has no graph and is no view to autograd.
inline at::Tensor unlinked(const at::Tensor& tensor) {
  return tensor.variable_data();
}

/// The numbers that a sparse tensor holds, whether or not it is coalesced.
inline at::Tensor stored_values(const at::Tensor& sparse) {
  return sparse._values();
}

/// Whether its operations run in Python, as those of a DTensor do.
inline bool is_python_subclass(const at::Tensor& tensor) {
  return tensor.key_set().has(c10::DispatchKey::Python);
}
/// Whether it stands for zeros, and has no memory.
inline bool is_implied_zero(const at::Tensor& tensor) {
  return tensor._is_zerotensor();
}
/// False if they differ in their kind of device, in lazy negation, or in being a Python subclass.
inline bool are_dispatched_alike(const at::Tensor& a, const at::Tensor& b) {
  return a.key_set() == b.key_set();
}

/// A float64 scalar on the host, made without the dispatcher.
inline at::Tensor undispatched_scalar(double value) {
  return at::detail::scalar_tensor_static(value, at::kDouble, at::kCPU);
}

/// Likewise an uninitialised tensor.
inline at::Tensor undispatched_empty(at::IntArrayRef shape, at::ScalarType type) {
  return at::Tensor(at::detail::empty_cpu(shape, type));
}

}  // namespace cacute::detail
