#pragma once

// Operations on lists of tensors, in a number of launches that does not grow with their length.
//
// A `_foreach_` call launches a kernel for every tensor unless all have one device and dtype, none
// has gaps, and the lists agree in their strides. So lists are sorted by kind before such a call.

#include <ATen/core/Tensor.h>

#include <functional>
#include <vector>

namespace cacute::detail {

using Tensors = std::vector<at::Tensor>;

/// Whether neither has gaps, and their entries lie in the same order.
bool are_laid_out_alike(const at::Tensor& a, const at::Tensor& b);

/// Calls `work` on lists of one kind. Pairs that are not laid out alike get a list of their own.
void for_each_kind(const Tensors& targets, const Tensors& sources,
                   const std::function<void(const Tensors&, const Tensors&)>& work);

/// Copies each source to its target. No two targets may share memory.
void copy_each(const Tensors& targets, const Tensors& sources);
void zero_each(const Tensors& tensors);

/// The dtype of at least 32 bits that holds this one.
at::ScalarType widened(at::ScalarType type);
/// Those of fewer bits are copied, and the others are shared.
Tensors widened(const Tensors& tensors);
Tensors converted(const Tensors& tensors, at::ScalarType type);

/// The entries of tensors of one dtype and device as a vector, which may share their memory. They
/// are in the order in which `models` keep theirs.
at::Tensor joined(const Tensors& tensors, const Tensors& models);
at::Tensor joined(const Tensors& tensors);
/// Views of such a vector, shaped and laid out like the models.
Tensors split_like(const at::Tensor& vector, const Tensors& models);

}  // namespace cacute::detail
