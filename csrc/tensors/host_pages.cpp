#include "tensors/host_pages.h"

#include <c10/core/CPUAllocator.h>

#include <cstdint>
#include <memory>

#ifdef __GLIBC__
#include <sys/mman.h>
#include <unistd.h>
#endif

namespace cacute::detail {

void discard([[maybe_unused]] at::Tensor tensor) {
#ifdef __GLIBC__
  constexpr std::size_t kLeastBytes = std::size_t{1} << 18;
  if (!tensor.defined() || !tensor.is_cpu() || !tensor.has_storage()) {
    return;
  }
  const c10::Storage storage = tensor.storage();
  tensor.reset();
  // Memory from elsewhere, such as NumPy, may have other owners.
  const bool is_last_owner =
      storage.use_count() == 1 &&
      storage.data_ptr().get_deleter() == c10::GetDefaultCPUAllocator()->raw_deleter();
  const auto page = static_cast<std::size_t>(sysconf(_SC_PAGESIZE));
  void* start = storage.data_ptr().get();
  std::size_t bytes = storage.nbytes();
  if (is_last_owner && bytes >= kLeastBytes && std::align(page, page, start, bytes) != nullptr) {
    madvise(start, bytes / page * page, MADV_DONTNEED);
  }
#endif
}

}  // namespace cacute::detail
