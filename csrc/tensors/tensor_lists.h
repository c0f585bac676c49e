#pragma once

// The algebra of lists of tensors, in a number of launches that does not grow with their length.

#include <ATen/core/Tensor.h>

#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// Whether a dense tensor has this dtype, and the device and layout of `empty_like(model)`.
bool fits(const at::Tensor& tensor, const at::Tensor& model, at::ScalarType type);

/// Σ⟨aᵢ, bᵢ⟩ over tensors of one device, as `dot` gives it. An undefined bᵢ counts as zero.
at::Tensor dot_of(const Tensors& a, const Tensors& b);

/// targets += t · terms, for a scalar t that is not read from its device.
void add_multiple(const Tensors& targets, const Tensors& terms, const at::Tensor& t);

/// sums += share · terms, in at least float32. An undefined tensor counts as zero.
void add_each(Tensors& sums, const Tensors& terms, double share);

/// The numbers of each tensor, through one transfer from the device and in the dtype of the first
/// that is defined. One that is undefined has none.
std::vector<std::vector<double>> read_lists(const Tensors& tensors);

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
