// All that cannot run without a GPU.

#include "launchers/cuda_grid.h"

#include <c10/util/Exception.h>
#include <c10/util/ScopeExit.h>

#include <array>
#include <mutex>
#include <unordered_map>

#include "launchers/nvrtc.h"
#include "libtorch/compat.h"

namespace cacute::detail {
namespace {

class CudaGrid : public Grid {
 public:
  explicit CudaGrid(at::Device device) : index_(device.index()) {
    constexpr int kCapabilityMajor = 75;
    constexpr int kCapabilityMinor = 76;
    int card = 0;
    int major = 0;
    int minor = 0;
    call("cuDeviceGet", &card, index_);
    call("cuDeviceGetAttribute", &major, kCapabilityMajor, card);
    call("cuDeviceGetAttribute", &minor, kCapabilityMinor, card);
    architecture_ = 10 * major + minor;
    call("cuDevicePrimaryCtxRetain", &context_, card);
  }

  void launch(const std::string& kernel, std::int64_t blocks,
              const kernels::Launch& arguments) override {
    // The thread's current device may be another, or none.
    call("cuCtxPushCurrent_v2", context_);
    const auto leave = c10::make_scope_exit([&] {
      void* popped = nullptr;
      driver_.call("cuCtxPopCurrent_v2", &popped);
    });
    void* stream = nullptr;
    TORCH_CHECK(torch_.call(kCurrentStreamFunction, index_, &stream) == 0,
                "cacute: LibTorch has no current stream on cuda:", index_);
    kernels::Launch copy = arguments;
    std::array<void*, 1> parameters{&copy};
    call("cuLaunchKernel", loaded(kernel), static_cast<unsigned>(blocks), 1U, 1U,
         static_cast<unsigned>(kernels::kBlockThreads), 1U, 1U, /*shared bytes*/ 0U, stream,
         parameters.data(), static_cast<void**>(nullptr));
  }

 private:
  template <typename... Arguments>
  void call(const char* function, Arguments... arguments) {
    if (const int result = driver_.call(function, arguments...); result != 0) {
      const char* text = nullptr;
      driver_.call("cuGetErrorString", result, &text);
      TORCH_CHECK(false, "cacute: ", function, ": ", text != nullptr ? text : "unknown error");
    }
  }

  void* loaded(const std::string& kernel) {
    const std::lock_guard lock(mutex_);
    void*& function = functions_[kernel];
    if (function == nullptr) {
      const CompiledKernels compiled = compiler_.compile({kernel}, architecture_);
      void* code = nullptr;
      call("cuModuleLoadData", &code, compiled.image.data());
      call("cuModuleGetFunction", &function, code, compiled.symbols[0].c_str());
    }
    return function;
  }

  int index_;
  SharedLibrary driver_{"libcuda.so.1"};
  SharedLibrary torch_{"libtorch_cuda.so"};
  Nvrtc compiler_{cuda_version()};
  int architecture_ = 0;
  void* context_ = nullptr;
  std::mutex mutex_;
  std::unordered_map<std::string, void*> functions_;
};

}  // namespace

std::shared_ptr<Grid> cuda_grid(at::Device device) {
  return std::make_shared<CudaGrid>(device);
}

}  // namespace cacute::detail
