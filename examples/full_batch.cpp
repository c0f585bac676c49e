// Fits a small network to all of its data at once, with no learning rate.

#include <cacute/cacute.h>
#include <torch/torch.h>

#include <iostream>

int main(int argc, char** argv) {
  const torch::Device device(argc > 1 ? argv[1] : "cpu");
  torch::manual_seed(0);
  const torch::Tensor x = torch::linspace(-2, 2, 100).unsqueeze(1).to(device);
  const torch::Tensor y = torch::sin(x);
  torch::nn::Sequential model(torch::nn::Linear(1, 16), torch::nn::Tanh(),
                              torch::nn::Linear(16, 1));
  model->to(device);

  cacute::CaCuAdGD optimizer(model->parameters());
  torch::Tensor loss;
  for (int step = 0; step < 500; ++step) {
    loss = optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
    if (optimizer.last_step().status != cacute::Status::Moved) {
      break;
    }
  }
  std::cout << "loss " << loss.item<double>() << '\n';
}
