#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

namespace cacute::detail {

/// Keeps an optimizer's vectors over the parameters for its next step. On the host, large blocks go
/// back to the system when they are freed, and each of their pages then faults again. Devices have
/// caching allocators, and need no pool.
class VectorPool {
 public:
  /// Makes `blank_vector` on this thread use the pool for vectors of one size.
  class Scope {
   public:
    Scope(VectorPool& pool, std::int64_t size);
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;
    ~Scope();

   private:
    VectorPool* outer_;
  };

 private:
  friend at::Tensor blank_vector(std::int64_t size, const at::TensorOptions& options);

  struct Entry {
    at::Tensor vector;
    const void* address;
  };

  at::Tensor take(const at::TensorOptions& options);

  std::int64_t size_ = 0;
  std::vector<Entry> entries_;
};

/// An uninitialised vector, whose memory no other tensor refers to.
at::Tensor blank_vector(std::int64_t size, const at::TensorOptions& options);
inline at::Tensor blank_like(const at::Tensor& vector) {
  return blank_vector(vector.numel(), vector.options());
}

}  // namespace cacute::detail
