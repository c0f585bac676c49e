#pragma once

// Everything that differs between LibTorch 1.13 and 2.x.

#include <ATen/ATen.h>
#include <torch/version.h>

#include <functional>
#include <optional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

namespace cacute::detail {

/// Copies each source to its target, in a number of launches that does not grow with their count.
/// No two targets may share memory.
inline void copy_each(const std::vector<at::Tensor>& targets,
                      const std::vector<at::Tensor>& sources) {
  if (targets.empty()) {
    return;
  }
  if (targets.front().is_cpu()) {
    for (std::size_t i = 0; i < targets.size(); ++i) {
      targets[i].copy_(sources[i]);
    }
    return;
  }
#if TORCH_VERSION_MAJOR > 2 || (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 1)
  at::_foreach_copy_(targets, sources);
#else
  // Adding to −0 keeps every value bit for bit, which adding to +0 does not.
  at::_foreach_zero_(targets);
  at::_foreach_neg_(targets);
  at::_foreach_add_(targets, sources);
#endif
}

/// The 2-norm of each tensor, in one launch. Older releases sum in the tensors' own dtype.
inline std::vector<at::Tensor> norm_each(const std::vector<at::Tensor>& tensors,
                                         [[maybe_unused]] at::ScalarType type) {
#if TORCH_VERSION_MAJOR > 2 || (TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR >= 4)
  return at::_foreach_norm(tensors, 2, type);
#else
  return at::_foreach_norm(tensors, 2);
#endif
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
