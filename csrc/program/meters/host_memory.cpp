#include "program/meters/host_memory.h"

#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/alloc_cpu.h>

#include <atomic>

#include "libtorch/compat.h"

namespace cacute::cli {
namespace {

std::atomic<std::int64_t> counted_bytes{0};
std::atomic<std::int64_t> most_counted_bytes{0};

/// Keeps each block's size before it, since oneDNN frees blocks by their address alone.
class CountingAllocator : public detail::AllocatorBase {
 public:
  c10::DeleterFnPtr raw_deleter() const override { return release; }

 private:
  static constexpr std::size_t kPrefix = 64;

  static void release(void* data) {
    void* block = static_cast<char*>(data) - kPrefix;
    counted_bytes -= *static_cast<std::int64_t*>(block);
    c10::free_cpu(block);
  }

  c10::DataPtr provide(std::size_t size) const override {
    void* block = c10::alloc_cpu(size + kPrefix);
    const std::int64_t now = counted_bytes += *static_cast<std::int64_t*>(block) =
        static_cast<std::int64_t>(size);
    for (std::int64_t most = most_counted_bytes;
         now > most && !most_counted_bytes.compare_exchange_weak(most, now);) {
    }
    void* data = static_cast<char*>(block) + kPrefix;
    return {data, data, release, c10::Device(c10::DeviceType::CPU)};
  }
};

}  // namespace

HostMemoryMeter::HostMemoryMeter() : previous_(c10::GetCPUAllocator()), baseline_(counted_bytes) {
  // Tensors keep a pointer to their allocator, so it outlives the meter.
  static CountingAllocator allocator;
  most_counted_bytes = baseline_;
  c10::SetCPUAllocator(&allocator);
}

HostMemoryMeter::~HostMemoryMeter() {
  c10::SetCPUAllocator(previous_);
}

std::int64_t HostMemoryMeter::live_bytes() const {
  return counted_bytes - baseline_;
}

std::int64_t HostMemoryMeter::peak_bytes() const {
  return most_counted_bytes - baseline_;
}

}  // namespace cacute::cli
