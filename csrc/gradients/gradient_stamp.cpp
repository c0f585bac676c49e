#include "gradients/gradient_stamp.h"

#include "libtorch/tensor_internals.h"

namespace cacute::detail {
namespace {

constexpr std::uint32_t kStamp = std::uint32_t{1} << 30U;

bool has_version(const at::Tensor& tensor) {
  return tensor.defined() && !tensor.is_inference();
}

}  // namespace

void stamp(const at::Tensor& gradient, std::uint32_t changes) {
  if (has_version(gradient)) {
    set_version(gradient, kStamp + changes);
  }
}

std::optional<std::uint32_t> changes_since_stamp(const at::Tensor& gradient) {
  if (!has_version(gradient) || version_of(gradient) < kStamp) {
    return std::nullopt;
  }
  return static_cast<std::uint32_t>(version_of(gradient)) - kStamp;
}

}  // namespace cacute::detail
