#include "program/meters/cuda_meter.h"

#include <c10/cuda/CUDACachingAllocator.h>
#include <c10/cuda/CUDAException.h>
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>
#include <cuda_runtime_api.h>
#include <nvtx3/nvToolsExt.h>

#include <memory>

namespace cacute::cli {
namespace {

using Event = std::unique_ptr<CUevent_st, cudaError_t (*)(cudaEvent_t)>;

Event record_event() {
  cudaEvent_t created = nullptr;
  C10_CUDA_CHECK(cudaEventCreate(&created));
  Event event(created, cudaEventDestroy);
  C10_CUDA_CHECK(cudaEventRecord(created, c10::cuda::getCurrentCUDAStream()));
  return event;
}

struct NvtxRange {
  explicit NvtxRange(const char* name) { nvtxRangePushA(name); }
  NvtxRange(const NvtxRange&) = delete;
  NvtxRange& operator=(const NvtxRange&) = delete;
  ~NvtxRange() { nvtxRangePop(); }
};

}  // namespace

double cuda_seconds_of(const char* name, c10::Device device, const std::function<void()>& work) {
  const c10::cuda::CUDAGuard guard(device);
  const NvtxRange range(name);
  const Event began = record_event();
  work();
  const Event ended = record_event();
  C10_CUDA_CHECK(cudaEventSynchronize(ended.get()));
  float milliseconds = 0;
  C10_CUDA_CHECK(cudaEventElapsedTime(&milliseconds, began.get(), ended.get()));
  return milliseconds / 1000.0;
}

std::int64_t cuda_peak_bytes_of(c10::Device device, const std::function<void()>& work) {
  namespace allocator = c10::cuda::CUDACachingAllocator;
  const c10::cuda::CUDAGuard guard(device);
  const c10::DeviceIndex index = c10::cuda::current_device();
  // The first entry of a statistic is its sum over the pools.
  allocator::resetPeakStats(index);
  const std::int64_t before = allocator::getDeviceStats(index).allocated_bytes[0].current;
  work();
  return allocator::getDeviceStats(index).allocated_bytes[0].peak - before;
}

}  // namespace cacute::cli
