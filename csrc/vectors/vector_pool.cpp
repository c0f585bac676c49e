#include "vectors/vector_pool.h"

#include <algorithm>
#include <utility>

#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"

namespace cacute::detail {
namespace {

thread_local VectorPool* current_pool = nullptr;

}  // namespace

VectorPool::Scope::Scope(VectorPool& pool, std::int64_t size)
    : outer_(std::exchange(current_pool, &pool)) {
  // The user may have resized a `.grad()`, or moved it to memory that another process reads.
  const auto is_unfit = [&](const Entry& entry) {
    const at::Storage& storage = entry.vector.storage();
    return pool.size_ != size || storage.data_ptr().get() != entry.address ||
           storage.nbytes() != entry.vector.nbytes();
  };
  pool.entries_.erase(std::remove_if(pool.entries_.begin(), pool.entries_.end(), is_unfit),
                      pool.entries_.end());
  pool.size_ = size;
}

VectorPool::Scope::~Scope() {
  current_pool = outer_;
}

at::Tensor VectorPool::take(const at::TensorOptions& options) {
  constexpr std::size_t kMostEntries = 16;
  // Each user gets a tensor of its own over the memory, so the storage counts the users.
  for (const Entry& entry : entries_) {
    if (entry.vector.storage().use_count() == 1 && entry.vector.dtype() == options.dtype()) {
      return unlinked(entry.vector);
    }
  }
  if (entries_.size() == kMostEntries) {
    entries_.erase(entries_.begin());
  }
  const at::Tensor vector = at::empty({size_}, options);
  entries_.push_back({vector, vector.data_ptr()});
  return unlinked(vector);
}

at::Tensor blank_vector(std::int64_t size, const at::TensorOptions& options) {
  if (current_pool != nullptr && current_pool->size_ == size && options.device().is_cpu()) {
    return current_pool->take(options);
  }
  return at::empty({size}, options);
}

}  // namespace cacute::detail
