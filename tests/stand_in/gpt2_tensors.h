#pragma once

#include <ATen/ATen.h>

#include <cstdint>
#include <vector>

namespace cacute::testing {

/// The 148 parameters of GPT-2 124M, each with a random gradient, and with each side over `shrink`.
inline std::vector<at::Tensor> gpt2_tensors(at::Device device, std::int64_t shrink) {
  const std::int64_t width = 768 / shrink;
  std::vector<std::vector<std::int64_t>> shapes{
      {50257 / shrink, width}, {1024 / shrink, width}, {width}, {width}};
  for (int layer = 0; layer < 12; ++layer) {
    shapes.insert(shapes.end(), 4, {width});
    for (const auto& [inputs, outputs] : {std::pair(1, 3), {1, 1}, {1, 4}, {4, 1}}) {
      shapes.push_back({inputs * width, outputs * width});
      shapes.push_back({outputs * width});
    }
  }
  std::vector<at::Tensor> tensors;
  for (const std::vector<std::int64_t>& shape : shapes) {
    tensors.push_back(at::randn(shape).mul_(0.02).to(device));
    tensors.back().mutable_grad() = at::randn(shape).to(device);
  }
  return tensors;
}

}  // namespace cacute::testing
