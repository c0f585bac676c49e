// A physics-informed network for u'' = −(2π)² sin(2πx) with u(±1) = 0. CaCuBFGS and
// torch::optim::LBFGS get the same network, closure and time.
// Usage: physics_informed [DEVICE [SECONDS [SEED]]]

#include <cacute/cacute.h>
#include <torch/torch.h>

#include <chrono>
#include <cmath>
#include <iostream>

namespace {

torch::nn::Sequential make_network(torch::Device device, int seed) {
  namespace nn = torch::nn;
  torch::manual_seed(seed);
  nn::Sequential network(nn::Linear(1, 24), nn::Tanh(), nn::Linear(24, 24), nn::Tanh(),
                         nn::Linear(24, 1));
  network->to(device, torch::kDouble);
  return network;
}

torch::Tensor residual_loss(torch::nn::Sequential& network) {
  const torch::TensorOptions options = network->parameters().front().options();
  const torch::Tensor x = torch::linspace(-1, 1, 128, options).unsqueeze(1).requires_grad_();
  const auto derivative = [&](const torch::Tensor& y) {
    return torch::autograd::grad({y.sum()}, {x}, {}, /*retain_graph=*/true,
                                 /*create_graph=*/true)[0];
  };
  const torch::Tensor u = network->forward(x);
  const torch::Tensor residual =
      derivative(derivative(u)) / std::pow(2 * M_PI, 2) + torch::sin(2 * M_PI * x);
  return residual.square().mean() + u[0].square().sum() + u[-1].square().sum();
}

double train(torch::nn::Sequential& network, torch::optim::Optimizer& optimizer, double seconds) {
  // LBFGS stops learning from steps that change the loss by under 1e-10. CaCuBFGS needs no scale.
  constexpr double kScale = 1e12;
  const auto end = std::chrono::steady_clock::now() + std::chrono::duration<double>(seconds);
  while (std::chrono::steady_clock::now() < end) {
    optimizer.step([&] {
      optimizer.zero_grad();
      torch::Tensor loss = kScale * residual_loss(network);
      loss.backward();
      return loss;
    });
  }
  return residual_loss(network).item<double>();
}

}  // namespace

int main(int argc, char** argv) {
  const torch::Device device(argc > 1 ? argv[1] : "cpu");
  const double seconds = argc > 2 ? std::stod(argv[2]) : 5;
  const int seed = argc > 3 ? std::stoi(argv[3]) : 0;

  torch::nn::Sequential network = make_network(device, seed);
  torch::optim::LBFGS lbfgs(network->parameters(), torch::optim::LBFGSOptions()
                                                       .line_search_fn("strong_wolfe")
                                                       .tolerance_grad(0)
                                                       .tolerance_change(1e-18));
  std::cout << "LBFGS loss " << train(network, lbfgs, seconds) << '\n';

  network = make_network(device, seed);
  cacute::CaCuBFGS optimizer(network->parameters());
  std::cout << "CaCuBFGS loss " << train(network, optimizer, seconds) << '\n';
}
