#include "stand_in/stand_in_device.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/core/LegacyTypeDispatch.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/cuda.h>
#include <torch/library.h>
#include <torch/version.h>

#include <atomic>
#include <map>

#include "libtorch/compat.h"

namespace cacute::testing {
namespace {

constexpr auto kType = c10::DeviceType::PrivateUse1;

std::atomic<std::int64_t> launch_count{0};
std::atomic<std::int64_t> read_count{0};
std::atomic<std::int64_t> longest_bag{0};
std::atomic<std::int64_t> byte_count{0};
std::atomic<std::int64_t> largest_temporary{0};
std::atomic<bool> emulates_tf32{false};

struct StandInGuard : c10::impl::DeviceGuardImplInterface {
  c10::DeviceType type() const override { return kType; }
  c10::Device exchangeDevice(c10::Device /*device*/) const override { return stand_in_device(); }
  c10::Device getDevice() const override { return stand_in_device(); }
  void setDevice(c10::Device /*device*/) const override {}
  void uncheckedSetDevice(c10::Device /*device*/) const noexcept override {}
  c10::Stream getStream(c10::Device /*device*/) const noexcept override {
    return c10::Stream(c10::Stream::DEFAULT, stand_in_device());
  }
  c10::Stream exchangeStream(c10::Stream stream) const noexcept override { return stream; }
  c10::DeviceIndex deviceCount() const noexcept override { return 1; }
};

C10_REGISTER_GUARD_IMPL(PrivateUse1, StandInGuard);

#if TORCH_VERSION_MAJOR >= 2
at::Generator& stand_in_generator() {
  static at::Generator generator = at::detail::createCPUGenerator(1);
  return generator;
}

struct StandInHooks : at::PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  c10::DeviceIndex deviceCount() const override { return 1; }
  bool hasPrimaryContext(c10::DeviceIndex /*index*/) const override { return true; }
  const at::Generator& getDefaultGenerator(c10::DeviceIndex /*index*/) const override {
    return stand_in_generator();
  }
};

/// Autograd asks the one accelerator for its streams. A CUDA build takes that to be CUDA, even
/// with no driver, unless this device has a name.
bool register_stand_in() {
  at::RegisterPrivateUse1HooksInterface(new StandInHooks);
  if (!torch::cuda::is_available()) {
    c10::register_privateuse1_backend("standin");
  }
  return true;
}

/// Lets a random operation draw from the device's own generator, and back.
void swap_generators(const c10::OperatorHandle& op) {
  if (op.hasTag(at::Tag::nondeterministic_seeded)) {
    at::Generator host = at::globalContext().defaultGenerator(at::kCPU);
    const at::Tensor state = host.get_state();
    host.set_state(stand_in_generator().get_state());
    stand_in_generator().set_state(state);
  }
}
#else
bool register_stand_in() {
  return true;
}

// LibTorch 1.13 has no generator for such a device, so it draws from the host's.
void swap_generators(const c10::OperatorHandle& /*op*/) {}
#endif

at::Tensor with_storage(c10::Storage storage, c10::DispatchKey key, const at::Tensor& like) {
  at::Tensor tensor = at::detail::make_tensor<c10::TensorImpl>(
      std::move(storage), c10::DispatchKeySet(key), like.dtype());
  tensor.unsafeGetTensorImpl()->set_sizes_and_strides(like.sizes(), like.strides());
  tensor.unsafeGetTensorImpl()->set_storage_offset(like.storage_offset());
  tensor._set_conj(like.is_conj());
  tensor._set_neg(like.is_neg());
  return tensor;
}

/// A device storage owns the host storage that holds its bytes.
c10::DataPtr pointer_to(const c10::Storage& host) {
  return {host.data_ptr().get(), new c10::Storage(host),
          [](void* owner) { delete static_cast<c10::Storage*>(owner); }, stand_in_device()};
}

at::Tensor rounded_to_tf32(const at::Tensor& tensor) {
  constexpr int kLostBits = 13;
  if (tensor.scalar_type() != at::kFloat) {
    return tensor;
  }
  const at::Tensor bits = tensor.contiguous().view(at::kInt);
  return bits.add(1 << (kLostBits - 1)).bitwise_and(-(1 << kLostBits)).view(at::kFloat);
}

void note_bags(const at::Tensor& indices, const at::Tensor& starts) {
  const at::Tensor end = at::full({1}, indices.numel(), starts.options());
  const auto longest = at::cat({starts, end}).diff().max().item<std::int64_t>();
  longest_bag = std::max(longest_bag.load(), longest);
}

/// Runs one operation on CPU aliases of its arguments.
class HostCall {
 public:
  explicit HostCall(const c10::OperatorHandle& op) : op_(op), name_(op.schema().name()) {}

  void run(torch::jit::Stack& stack) {
    const c10::FunctionSchema& schema = op_.schema();
    const std::size_t first = stack.size() - schema.arguments().size();
    count(stack, first);
    check_limits(stack, first);
    for (std::size_t i = first; i < stack.size(); ++i) {
      stack[i] = converted(stack[i], [&](const at::Tensor& tensor) { return to_host(tensor); });
    }
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    if (emulates_tf32 && detail::tf32_switches().convolutions &&
        name_.rfind("aten::convolution", 0) == 0) {
      // The forward pass has an input and a weight, and the backward pass a gradient before them.
      for (std::size_t i = first; i < first + (name_ == "aten::convolution" ? 2 : 3); ++i) {
        stack[i] = rounded_to_tf32(stack[i].toTensor());
      }
    }
    if (name_.rfind("aten::_embedding_bag", 0) == 0) {
      note_bags(stack[first + 1].toTensor(), stack[first + 2].toTensor());
    }
    swap_generators(op_);
    op_.callBoxed(&stack);
    swap_generators(op_);
    for (const auto& [device, host] : aliases_) {
      follow_resize(device, host);
    }
    for (std::size_t i = first; i < stack.size(); ++i) {
      stack[i] = converted(stack[i], [&](const at::Tensor& tensor) { return to_device(tensor); });
    }
  }

 private:
  void count(const torch::jit::Stack& stack, std::size_t first) const {
    const auto& results = op_.schema().returns();
    const bool is_view = !results.empty() && results[0].alias_info() != nullptr &&
                         !results[0].alias_info()->isWrite();
    if (name_ == "aten::_local_scalar_dense" || name_ == "aten::equal" ||
        (name_ == "aten::copy_" && stack[first].toTensor().is_cpu())) {
      ++read_count;
    } else if (!is_view && name_.rfind("aten::empty", 0) != 0) {
      count_bytes_of_arguments(stack, first);
      launch_count += name_.rfind("aten::_foreach_", 0) == 0 ? foreach_launches(stack, first)
                                                             : matrices_taken_in_turn(stack[first]);
    }
  }

  /// The factorisations that CUDA does not batch at this size take one launch a matrix.
  std::int64_t matrices_taken_in_turn(const c10::IValue& argument) const {
    if (!argument.isTensor() || !argument.toTensor().defined() || argument.toTensor().dim() != 3) {
      return 1;
    }
    const at::IntArrayRef shape = argument.toTensor().sizes();
    const bool is_small_solve =
        name_ == "aten::linalg_solve_triangular" && shape[0] <= 8 && shape[1] >= 64;
    const bool loops = name_ == "aten::ormqr" || name_ == "aten::linalg_qr" || is_small_solve ||
                       (name_ == "aten::geqrf" && shape[1] > 256) ||
                       (name_ == "aten::_linalg_svd" && std::max(shape[1], shape[2]) > 32);
    return loops ? shape[0] : 1;
  }

  /// What is changed in place counts twice, unless it is only written.
  void count_bytes_of_arguments(const torch::jit::Stack& stack, std::size_t first) const {
    for (std::size_t i = first; i < stack.size(); ++i) {
      const bool is_changed =
          i == first && op_.schema().is_mutable() && name_.find("copy_") == std::string::npos;
      converted(stack[i], [&](const at::Tensor& tensor) {
        byte_count += (is_changed ? 2 : 1) * tensor.numel() * tensor.element_size();
        return tensor;
      });
    }
  }

  /// One, or one for each tensor, by the rules of ATen/native/ForeachUtils.h.
  std::int64_t foreach_launches(const torch::jit::Stack& stack, std::size_t first) const {
    const bool may_convert = name_ == "aten::_foreach_copy_" && detail::kForeachCopyConverts;
    const std::vector<at::Tensor> models = stack[first].toTensorVector();
    bool is_fast = true;
    for (std::size_t argument = first; argument < stack.size(); ++argument) {
      if (!stack[argument].isTensorList()) {
        continue;
      }
      const std::vector<at::Tensor> list = stack[argument].toTensorVector();
      for (std::size_t i = 0; i < list.size(); ++i) {
        is_fast = is_fast && list[i].is_non_overlapping_and_dense() &&
                  list[i].dtype() == (may_convert ? list : models)[0].dtype() &&
                  list[i].squeeze().strides() == models[i].squeeze().strides();
      }
    }
    return is_fast ? 1 : static_cast<std::int64_t>(models.size());
  }

  void check_limits(const torch::jit::Stack& stack, std::size_t first) const {
    if (name_ == "aten::dot") {
      TORCH_CHECK(stack[first].toTensor().numel() <= kLongestDot, "dot: too many elements");
    }
  }

  template <typename Convert>
  static c10::IValue converted(const c10::IValue& value, Convert convert) {
    if (value.isTensor()) {
      return value.toTensor().defined() ? convert(value.toTensor()) : value.toTensor();
    }
    if (value.isList()) {
      c10::impl::GenericList list(value.toList().elementType());
      for (const c10::IValue& item : value.toListRef()) {
        list.push_back(converted(item, convert));
      }
      return list;
    }
    return value.isDevice() ? c10::IValue(c10::Device(at::kCPU)) : value;
  }

  at::Tensor to_host(const at::Tensor& tensor) {
    if (tensor.is_cpu()) {
      TORCH_CHECK(tensor.dim() == 0 || name_ == "aten::copy_", name_,
                  ": a CPU tensor beside tensors of the stand-in device");
      return aliases_.emplace_back(tensor, tensor).second;
    }
    const auto* host = static_cast<c10::Storage*>(tensor.storage().data_ptr().get_context());
    return aliases_.emplace_back(tensor, with_storage(*host, c10::DispatchKey::CPU, tensor)).second;
  }

  static void follow_resize(const at::Tensor& device, const at::Tensor& host) {
    if (device.sizes() != host.sizes() || device.strides() != host.strides()) {
      device.storage().set_data_ptr_noswap(pointer_to(host.storage()));
      device.storage().unsafeGetStorageImpl()->set_nbytes(host.storage().nbytes());
      device.unsafeGetTensorImpl()->set_sizes_and_strides(host.sizes(), host.strides());
    }
  }

  at::Tensor to_device(const at::Tensor& result) const {
    const bool writes = op_.schema().is_mutable();
    for (const auto& [device, host] : aliases_) {
      if (writes && result.is_same(host)) {
        return device;
      }
    }
    for (const auto& [device, host] : aliases_) {
      if (!device.is_cpu() && result.is_alias_of(host)) {
        return with_storage(device.storage(), c10::DispatchKey::PrivateUse1, result);
      }
    }
    largest_temporary = std::max(largest_temporary.load(), result.numel());
    byte_count += name_.rfind("aten::empty", 0) == 0 ? 0 : result.numel() * result.element_size();
    return with_storage(c10::Storage(c10::Storage::use_byte_size_t(),
                                     static_cast<std::int64_t>(result.storage().nbytes()),
                                     pointer_to(result.storage())),
                        c10::DispatchKey::PrivateUse1, result);
  }

  const c10::OperatorHandle& op_;
  std::string name_;
  std::vector<std::pair<at::Tensor, at::Tensor>> aliases_;
};

void run_on_host(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  HostCall(op).run(*stack);
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&run_on_host>());
}

// These have a generic kernel, which would otherwise win over the fallback.
TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  for (const char* name : {"copy_", "convolution", "convolution_backward"}) {
    library.impl(name, torch::CppFunction::makeFromBoxedFunction<&run_on_host>());
  }
  // As on a GPU, a multi-tensor operation can be one launch.
  for (const c10::OperatorName& op : c10::Dispatcher::singleton().getAllOpNames()) {
    if (op.name.rfind("aten::_foreach_", 0) == 0 &&
        op.overload_name.find("out") == std::string::npos) {
      library.impl(toString(op).c_str(), torch::CppFunction::makeFromBoxedFunction<&run_on_host>());
    }
  }
}

// This lets `Module::to` move parameters here.
TORCH_LIBRARY_IMPL(aten, AutogradPrivateUse1, library) {
  library.impl("_has_compatible_shallow_copy_type",
               [](const at::Tensor& /*self*/, const at::Tensor& /*from*/) { return true; });
}

}  // namespace

c10::Device stand_in_device() {
  [[maybe_unused]] static const bool is_registered = register_stand_in();
  return {kType, 0};
}

void count_launch(std::int64_t bytes) {
  ++launch_count;
  byte_count += bytes;
}

DeviceCounts take_device_counts() {
  return {launch_count.exchange(0), read_count.exchange(0), longest_bag.exchange(0),
          byte_count.exchange(0), largest_temporary.exchange(0)};
}

Tf32Convolutions::Tf32Convolutions() {
  emulates_tf32 = true;
}

Tf32Convolutions::~Tf32Convolutions() {
  emulates_tf32 = false;
}

}  // namespace cacute::testing
