// Logistic regression on a stream of mini-batches.

#include <cacute/cacute.h>
#include <torch/torch.h>

#include <iostream>

int main(int argc, char** argv) {
  const torch::Device device(argc > 1 ? argv[1] : "cpu");
  torch::manual_seed(0);
  const torch::Tensor truth = torch::randn({20, 1}, device);
  torch::nn::Linear model(20, 1);
  model->to(device);

  cacute::CaCuSGD optimizer(model->parameters(),
                            cacute::CaCuSGDOptions(/*lr=*/0.1).cubic_coefficient(10));
  for (int step = 0; step < 300; ++step) {
    // The batch is drawn outside the closure, which must be one function within a step.
    const torch::Tensor x = torch::randn({64, 20}, device);
    const torch::Tensor y = x.mm(truth).gt(0).to(torch::kFloat);
    optimizer.step([&] { return torch::binary_cross_entropy_with_logits(model(x), y); });
  }

  const torch::Tensor x = torch::randn({1000, 20}, device);
  const torch::Tensor right = model(x).gt(0).eq(x.mm(truth).gt(0));
  std::cout << "accuracy " << right.to(torch::kFloat).mean().item<double>() << '\n';
}
