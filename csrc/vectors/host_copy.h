#pragma once

// Copies between a tensor and a stretch of a host vector, in row-major order.

#include <ATen/core/Tensor.h>

#include <cstdint>

namespace cacute::detail {

void copy_to_stretch(const at::Tensor& source, const at::Tensor& vector, std::int64_t offset);
void copy_from_stretch(const at::Tensor& vector, std::int64_t offset, const at::Tensor& target);

}  // namespace cacute::detail
