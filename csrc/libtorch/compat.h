#pragma once

// Everything that differs between LibTorch 1.13 and 2.x.

#include <ATen/ops/_foreach_add.h>
#include <ATen/ops/_foreach_neg.h>
#include <ATen/ops/_foreach_norm.h>
#include <ATen/ops/_foreach_zero.h>
#include <torch/version.h>

#if TORCH_VERSION_MAJOR > 2 || (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 1)
#include <ATen/ops/_foreach_copy.h>
#endif

#include <functional>
#include <optional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include "libtorch/operators.h"

namespace cacute::detail {

/// Whether `foreach_copy` stays one launch when it changes the dtype.
constexpr bool kForeachCopyConverts = TORCH_VERSION_MAJOR > 2 ||
                                      (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 4);

inline void foreach_copy(const std::vector<at::Tensor>& targets,
                         const std::vector<at::Tensor>& sources) {
#if TORCH_VERSION_MAJOR > 2 || (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 1)
  at::_foreach_copy_(targets, sources);
#else
  // Adding to −0 keeps every value bit for bit, which adding to +0 does not.
  at::_foreach_zero_(targets);
  at::_foreach_neg_(targets);
  at::_foreach_add_(targets, sources);
#endif
}

/// Older releases add up a norm in the tensor's own dtype.
inline constexpr bool kNormsTakeDtype = TORCH_VERSION_MAJOR > 2 ||
                                        (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 4);

/// The 2-norm of each tensor, in one launch.
inline std::vector<at::Tensor> norm_each(const std::vector<at::Tensor>& tensors,
                                         [[maybe_unused]] at::ScalarType type) {
#if TORCH_VERSION_MAJOR > 2 || (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 4)
  return at::_foreach_norm(tensors, 2, type);
#else
  return at::_foreach_norm(tensors, 2);
#endif
}

/// The dtype in which a leaf keeps this gradient, which `grad_dtype` may set apart from its own.
inline at::ScalarType gradient_type_of(const at::Tensor& leaf,
                                       [[maybe_unused]] const at::Tensor& gradient) {
#if TORCH_VERSION_MAJOR > 2 || (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 10)
  if (leaf.is_leaf()) {
    return leaf.grad_dtype().value_or((gradient.defined() ? gradient : leaf).scalar_type());
  }
#endif
  return leaf.scalar_type();
}

/// The key of a parameter in `torch::optim::Optimizer::state`: its address, at first as text.
template <typename States>
typename States::key_type state_key(const at::Tensor& parameter) {
  if constexpr (std::is_pointer_v<typename States::key_type>) {
    return parameter.unsafeGetTensorImpl();
  } else {
    return c10::str(parameter.unsafeGetTensorImpl());
  }
}

/// The shape that a node's `InputMetadata` holds. Older releases show it only by making a tensor.
template <typename Metadata>
std::vector<std::int64_t> shape_in(const Metadata& metadata) {
#if TORCH_VERSION_MAJOR > 2 || (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 6)
  return C10_AS_INTARRAYREF_SLOW(metadata.shape_as_dim_vector()).vec();
#else
  return metadata.zeros_like().sizes().vec();
#endif
}

/// The devices of the machine's accelerator that this process has used.
inline std::vector<at::Device> accelerators_in_use() {
#if TORCH_VERSION_MAJOR > 2 || (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 6)
  const at::DeviceType type = at::getAccelerator().value_or(at::kCPU);
  if (type != at::kCUDA && type != at::kXPU &&
      !(type == at::kPrivateUse1 && at::isPrivateUse1HooksRegistered())) {
    return {};
  }
  // Not the device guard's count, which fake tensors set to 1 on a machine without a GPU.
  const auto& hooks = at::globalContext().getAcceleratorHooksInterface(type);
  const c10::DeviceIndex count = hooks.deviceCount();
#else
  const at::DeviceType type = at::kCUDA;
  const auto& hooks = at::detail::getCUDAHooks();
  const auto count = static_cast<c10::DeviceIndex>(hooks.getNumGPUs());
#endif
  std::vector<at::Device> devices;
  for (c10::DeviceIndex index = 0; index < count; ++index) {
    if (hooks.hasPrimaryContext(index)) {
      devices.emplace_back(type, index);
    }
  }
  return devices;
}

/// As in `CUDART_VERSION`. 0 in a build for ROCm, whose devices are called CUDA too.
inline int cuda_version() {
  const auto& hooks = at::detail::getCUDAHooks();
  return hooks.hasROCM() ? 0 : static_cast<int>(hooks.versionCUDART());
}

/// In the C interface of libtorch_cuda, which the first releases lack.
constexpr const char* kCurrentStreamFunction = "aoti_torch_get_current_cuda_stream";

/// The generator that random operations on the device use, if LibTorch exposes one.
inline std::optional<at::Generator> default_generator(at::Device device) {
  bool exposed = device.is_cpu() || device.is_cuda();
#if TORCH_VERSION_MAJOR > 2 || (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 6)
  exposed = exposed || device.is_mps() || device.is_xpu() ||
            (device.is_privateuseone() && at::isPrivateUse1HooksRegistered());
#endif
  if (!exposed) {
    return std::nullopt;
  }
  return at::globalContext().defaultGenerator(device);
}

/// The float32 operations that CUDA may run with the 10-bit fractions of TF32.
struct Tf32Switches {
  bool convolutions = false;
  bool recurrences = false;
  bool products = false;
};

inline Tf32Switches tf32_switches() {
  const at::Context& context = at::globalContext();
#if TORCH_VERSION_MAJOR > 2 || (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 10)
  // The older getters throw once a program has used `fp32_precision`.
  const auto is_on = [&](at::Float32Op operation) {
    return context.float32Precision(at::Float32Backend::CUDA, operation) ==
           at::Float32Precision::TF32;
  };
  return {is_on(at::Float32Op::CONV), is_on(at::Float32Op::RNN), is_on(at::Float32Op::MATMUL)};
#else
  return {context.allowTF32CuDNN(), context.allowTF32CuDNN(), context.allowTF32CuBLAS()};
#endif
}

/// Has cuDNN compute in full float32, in the whole process, for as long as it lives.
class CudnnWithoutTf32 {
 public:
  CudnnWithoutTf32() {
    at::globalContext().setAllowTF32CuDNN(false);
    set_each({});
  }
  CudnnWithoutTf32(const CudnnWithoutTf32&) = delete;
  CudnnWithoutTf32& operator=(const CudnnWithoutTf32&) = delete;
  ~CudnnWithoutTf32() {
    at::globalContext().setAllowTF32CuDNN(before_.convolutions || before_.recurrences);
    set_each(before_);
  }

 private:
  static void set_each([[maybe_unused]] const Tf32Switches& switches) {
#if TORCH_VERSION_MAJOR > 2 || (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 10)
    for (const auto& [operation, is_on] : {std::pair(at::Float32Op::CONV, switches.convolutions),
                                           std::pair(at::Float32Op::RNN, switches.recurrences)}) {
      at::globalContext().setFloat32Precision(
          at::Float32Backend::CUDA, operation,
          is_on ? at::Float32Precision::TF32 : at::Float32Precision::IEEE);
    }
#endif
  }

  Tf32Switches before_ = tf32_switches();
};

/// Sends this thread's LibTorch warnings to a function, for as long as it lives.
class WarningRedirect : c10::WarningHandler {
 public:
  explicit WarningRedirect(std::function<void(const std::string&)> receive)
      : receive_(std::move(receive)) {}

 private:
#if TORCH_VERSION_MAJOR >= 2
  void process(const c10::Warning& warning) override {
    receive_(warning.msg());
  }
  c10::WarningUtils::WarningHandlerGuard guard_{this};
#else
  void process(const c10::SourceLocation& /*location*/, const std::string& message,
               bool /*verbatim*/) override {
    receive_(message);
  }
  c10::Warning::WarningHandlerGuard guard_{this};
#endif
  std::function<void(const std::string&)> receive_;
};

/// A `c10::Allocator` that has only to implement `provide`.
class AllocatorBase : public c10::Allocator {
 public:
#if TORCH_VERSION_MAJOR > 2 || (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 3)
  c10::DataPtr allocate(std::size_t size) override {
    return provide(size);
  }
  void copy_data(void* target, const void* source, std::size_t size) const override {
    default_copy_data(target, source, size);
  }
#else
  c10::DataPtr allocate(std::size_t size) const override {
    return provide(size);
  }
#endif

 private:
  virtual c10::DataPtr provide(std::size_t size) const = 0;
};

}  // namespace cacute::detail
