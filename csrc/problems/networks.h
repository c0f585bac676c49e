#pragma once

#include <torch/nn/modules/container/sequential.h>

#include <cstdint>
#include <string>
#include <vector>

namespace cacute::problems {

/// A small classifier of count × 1 × height × width images.
struct NetworkShape {
  /// "mlp": one hidden layer of 128. "cnn": two strided convolutions with BatchNorm, then dropout.
  std::string kind;
  std::int64_t height = 0;
  std::int64_t width = 0;
  std::int64_t classes = 0;

  /// The classes are labelled from 0.
  std::vector<double> labels() const;
};

torch::nn::Sequential make_network(const NetworkShape& shape);

/// Moves the network to a device and dtype. Unlike `Module::to`, it leaves counters whole numbers.
void place_network(torch::nn::Sequential& network, const at::TensorOptions& options);

/// The scores of byte images, in evaluation mode, a few at a time to bound the memory.
at::Tensor network_scores(torch::nn::Sequential& network, const at::Tensor& images);

/// Byte images as the network takes them: from 0 to 1, with a channel, in its dtype.
at::Tensor network_input(const at::Tensor& images, const at::TensorOptions& options);

}  // namespace cacute::problems
