// An MLP on Fashion-MNIST with CaCuAdam and a linear decay. Usage: fashion_mlp [DEVICE [STEPS]]

#include <cacute/cacute.h>
#include <torch/torch.h>

#include <iostream>

#include "fashion_mnist.h"

int main(int argc, char** argv) {
  namespace nn = torch::nn;
  const torch::Device device(argc > 1 ? argv[1] : "cpu");
  const int steps = argc > 2 ? std::stoi(argv[2]) : 1200;
  torch::manual_seed(0);
  const FashionMnist data("train", device);
  nn::Sequential model(nn::Flatten(), nn::Linear(784, 128), nn::ReLU(), nn::Linear(128, 10));
  model->to(device);

  cacute::CaCuAdam optimizer(model->parameters());
  for (int step = 0; step < steps; ++step) {
    optimizer.param_groups()[0].options().set_lr(1 - static_cast<double>(step) / steps);
    const torch::Tensor rows = torch::randint(data.labels.size(0), {256}, data.labels.options());
    const torch::Tensor x = data.images.index_select(0, rows);
    const torch::Tensor y = data.labels.index_select(0, rows);
    optimizer.zero_grad();
    nn::functional::cross_entropy(model->forward(x), y).backward();
    optimizer.step();
  }
  std::cout << "accuracy " << FashionMnist("t10k", device).accuracy_of(model) << '\n';
}
