// A CNN with BatchNorm and dropout on Fashion-MNIST. Usage: fashion_cnn [DEVICE [STEPS]]

#include <cacute/cacute.h>
#include <torch/torch.h>

#include <iostream>

#include "fashion_mnist.h"

int main(int argc, char** argv) {
  namespace nn = torch::nn;
  const torch::Device device(argc > 1 ? argv[1] : "cpu");
  const int steps = argc > 2 ? std::stoi(argv[2]) : 500;
  torch::manual_seed(0);
  const FashionMnist data("train", device);
  nn::Sequential model(
      nn::Conv2d(nn::Conv2dOptions(1, 8, 3).stride(2).padding(1)), nn::BatchNorm2d(8), nn::ReLU(),
      nn::Conv2d(nn::Conv2dOptions(8, 16, 3).stride(2).padding(1)), nn::BatchNorm2d(16), nn::ReLU(),
      nn::Flatten(), nn::Dropout(0.1), nn::Linear(784, 10));
  model->to(device);

  cacute::CaCuAdam optimizer(model->parameters());
  torch::optim::StepLR schedule(optimizer, /*step_size=*/std::max(steps / 3, 1), /*gamma=*/0.3);
  for (int step = 0; step < steps; ++step) {
    const torch::Tensor rows = torch::randint(data.labels.size(0), {256}, data.labels.options());
    const torch::Tensor x = data.images.index_select(0, rows);
    const torch::Tensor y = data.labels.index_select(0, rows);
    optimizer.step([&] { return nn::functional::cross_entropy(model->forward(x), y); });
    schedule.step();
  }
  std::cout << "accuracy " << FashionMnist("t10k", device).accuracy_of(model) << '\n';
}
