#include "problems/networks.h"

#include <torch/nn/modules/activation.h>
#include <torch/nn/modules/batchnorm.h>
#include <torch/nn/modules/conv.h>
#include <torch/nn/modules/dropout.h>
#include <torch/nn/modules/linear.h>

#include <numeric>

namespace cacute::problems {

std::vector<double> NetworkShape::labels() const {
  std::vector<double> numbers(classes);
  std::iota(numbers.begin(), numbers.end(), 0);
  return numbers;
}

torch::nn::Sequential make_network(const NetworkShape& shape) {
  namespace nn = torch::nn;
  if (shape.kind == "mlp") {
    return nn::Sequential(nn::Flatten(), nn::Linear(shape.height * shape.width, 128), nn::ReLU(),
                          nn::Linear(128, shape.classes));
  }
  const auto halving = [](std::int64_t in, std::int64_t out) {
    return nn::Conv2d(nn::Conv2dOptions(in, out, 3).stride(2).padding(1));
  };
  const std::int64_t pixels = ((shape.height + 3) / 4) * ((shape.width + 3) / 4);
  return nn::Sequential(halving(1, 8), nn::BatchNorm2d(8), nn::ReLU(), halving(8, 16),
                        nn::BatchNorm2d(16), nn::ReLU(), nn::Flatten(), nn::Dropout(0.1),
                        nn::Linear(16 * pixels, shape.classes));
}

void place_network(torch::nn::Sequential& network, const at::TensorOptions& options) {
  network->to(options.device());
  for (const auto& tensors : {network->parameters(), network->buffers()}) {
    for (const at::Tensor& tensor : tensors) {
      if (tensor.is_floating_point()) {
        tensor.set_data(tensor.to(options.dtype()));
      }
    }
  }
}

at::Tensor network_scores(torch::nn::Sequential& network, const at::Tensor& images) {
  const at::NoGradGuard no_grad;
  const at::TensorOptions options = network->parameters().front().options();
  network->eval();
  std::vector<at::Tensor> scores;
  for (const at::Tensor& part : images.split(1024)) {
    scores.push_back(network->forward(network_input(part, options)));
  }
  network->train();
  return at::cat(scores);
}

at::Tensor network_input(const at::Tensor& images, const at::TensorOptions& options) {
  return images.to(options).div_(255).unsqueeze(1);
}

}  // namespace cacute::problems
