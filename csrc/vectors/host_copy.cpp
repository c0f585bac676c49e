#include "vectors/host_copy.h"

#include <cstring>

#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"

namespace cacute::detail {
namespace {

/// Views and the dispatcher cost as much as a small copy. A large one gains from LibTorch's
/// threads.
bool suits_memcpy(const at::Tensor& tensor, const at::Tensor& vector) {
  constexpr std::size_t kMostBytes = std::size_t{1} << 20;
  return are_dispatched_alike(tensor, vector) && tensor.dtype() == vector.dtype() &&
         tensor.is_contiguous() && vector.is_contiguous() && tensor.nbytes() <= kMostBytes;
}

void* address_in(const at::Tensor& vector, std::int64_t offset) {
  return static_cast<char*>(vector.data_ptr()) + offset * vector.element_size();
}

at::Tensor stretch_like(const at::Tensor& tensor, const at::Tensor& vector, std::int64_t offset) {
  return vector.narrow(0, offset, tensor.numel()).view(tensor.sizes());
}

}  // namespace

void copy_to_stretch(const at::Tensor& source, const at::Tensor& vector, std::int64_t offset) {
  if (suits_memcpy(source, vector)) {
    std::memcpy(address_in(vector, offset), source.data_ptr(), source.nbytes());
  } else {
    stretch_like(source, vector, offset).copy_(source);
  }
}

void copy_from_stretch(const at::Tensor& vector, std::int64_t offset, const at::Tensor& target) {
  if (suits_memcpy(target, vector)) {
    // So that autograd refuses a graph that saved the old values, as it does after `copy_`.
    bump_version(target);
    std::memcpy(target.data_ptr(), address_in(vector, offset), target.nbytes());
  } else {
    target.copy_(stretch_like(target, vector, offset));
  }
}

}  // namespace cacute::detail
