#include "gradients/gradient_stamp.h"

#include <charconv>
#include <string>
#include <string_view>

#include "libtorch/graph_internals.h"
#include "libtorch/tensor_internals.h"

namespace cacute::detail {
namespace {

constexpr std::string_view kStampPrefix = "cacute:";

bool has_version(const at::Tensor& tensor) {
  return tensor.defined() && !tensor.is_inference();
}

}  // namespace

void stamp(const at::Tensor& gradient, std::uint32_t changes) {
  if (has_version(gradient)) {
    set_label(gradient, std::string(kStampPrefix) + std::to_string(version_of(gradient) - changes));
  }
}

std::optional<std::uint32_t> changes_since_stamp(const at::Tensor& gradient) {
  const std::string_view label = has_version(gradient) ? label_of(gradient) : std::string_view();
  if (label.substr(0, kStampPrefix.size()) != kStampPrefix) {
    return std::nullopt;
  }
  std::int64_t stamped = 0;
  std::from_chars(label.data() + kStampPrefix.size(), label.data() + label.size(), stamped);
  return static_cast<std::uint32_t>(version_of(gradient) - stamped);
}

}  // namespace cacute::detail
