// A plain LibTorch loop, with only the optimizer's line changed. Usage: ordinary_loop [DEVICE]

#include <cacute/cacute.h>
#include <torch/torch.h>

#include <iostream>

int main(int argc, char** argv) {
  namespace nn = torch::nn;
  const torch::Device device(argc > 1 ? argv[1] : "cpu");
  torch::manual_seed(0);
  // Points inside a ball are one class, and the rest the other.
  const auto label_of = [](const torch::Tensor& x) { return x.norm(2, 1).lt(2).to(torch::kLong); };
  nn::Sequential model(nn::Linear(5, 64), nn::ReLU(), nn::Linear(64, 2));
  model->to(device);

  cacute::CaCuAdamW optimizer(model->parameters());  // was: torch::optim::AdamW
  torch::optim::StepLR scheduler(optimizer, /*step_size=*/100, /*gamma=*/0.5);
  for (int step = 0; step < 500; ++step) {
    const torch::Tensor x = torch::randn({64, 5}, device);
    optimizer.zero_grad();
    nn::functional::cross_entropy(model->forward(x), label_of(x)).backward();
    nn::utils::clip_grad_norm_(model->parameters(), 1);
    optimizer.step();
    scheduler.step();
  }

  const torch::Tensor x = torch::randn({2000, 5}, device);
  const torch::Tensor right = model->forward(x).argmax(1).eq(label_of(x));
  std::cout << "accuracy " << right.to(torch::kFloat).mean().item<double>() << '\n';
}
