#pragma once

// Operations on lists of tensors, in a number of launches that does not grow with their length.

#include <ATen/core/Tensor.h>

#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// The dtype of at least 32 bits that holds this one.
at::ScalarType widened(at::ScalarType type);
/// Those of fewer bits are copied, and the others are shared.
Tensors widened(const Tensors& tensors);
Tensors converted(const Tensors& tensors, at::ScalarType type);

/// Whether a dense tensor has this dtype, and the device and layout of `empty_like(model)`.
bool fits(const at::Tensor& tensor, const at::Tensor& model, at::ScalarType type);

/// The entries of tensors of one dtype and device as a vector, which may share their memory.
at::Tensor joined(const Tensors& tensors);
/// Views of a vector, shaped like the tensors that it was joined from.
Tensors split_like(const at::Tensor& vector, const Tensors& tensors);

/// Σ⟨aᵢ, bᵢ⟩ over tensors of one device, as `dot` gives it. An undefined bᵢ counts as zero.
at::Tensor dot_of(const Tensors& a, const Tensors& b);

/// targets += t · terms, for a scalar t that is not read from its device.
void add_multiple(const Tensors& targets, const Tensors& terms, const at::Tensor& t);

/// sums += share · terms, in at least float32. An undefined tensor counts as zero.
void add_each(Tensors& sums, const Tensors& terms, double share);

/// Copies of tensors, to return them to.
class Backup {
 public:
  /// Undefined tensors are left out.
  explicit Backup(const Tensors& tensors);

  void restore() const;
  /// Waits for the device.
  bool is_unchanged() const;

 private:
  Tensors originals_;
  Tensors copies_;
};

}  // namespace cacute::detail
