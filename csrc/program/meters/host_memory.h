#pragma once

#include <c10/core/Allocator.h>

#include <cstdint>

namespace cacute::cli {

/// Counts the bytes of the CPU tensors that are made while it lives. One at a time.
class HostMemoryMeter {
 public:
  HostMemoryMeter();
  HostMemoryMeter(const HostMemoryMeter&) = delete;
  HostMemoryMeter& operator=(const HostMemoryMeter&) = delete;
  ~HostMemoryMeter();

  std::int64_t live_bytes() const;
  std::int64_t peak_bytes() const;

 private:
  c10::Allocator* previous_;
  std::int64_t baseline_;
};

}  // namespace cacute::cli
