#include "support/helpers.h"

namespace cacute::testing {
namespace {

/// With no warm-up, Adam's first step moves every entry by its step size.
std::vector<double> first_step_sizes(const std::vector<Tensor>& starts) {
  std::vector<Tensor> parameters;
  for (const Tensor& start : starts) {
    parameters.push_back(start.to(torch::kDouble).requires_grad_());
    parameters.back().mutable_grad() = torch::ones_like(parameters.back());
  }
  CaCuAdam(parameters, CaCuAdamOptions().warmup_steps(0).eps(1e-300)).step();
  std::vector<double> sizes(starts.size());
  for (std::size_t i = 0; i < starts.size(); ++i) {
    sizes[i] = (starts[i] - parameters[i]).mean().item<double>();
  }
  return sizes;
}

TEST(LayerCaps, FollowEachLayersSizeAndShape) {
  // Four matrices, so each cap is 0.8 · rms · (1/√rows + 1/√columns) / 2. The third takes the
  // median rms of the others. The median cap is 0.3.
  EXPECT_TRUE(all_near(
      first_step_sizes({torch::full({4, 4}, 0.25), torch::full({4, 4, 2, 2}, 1.0),
                        torch::zeros({16, 4}), torch::full({4, 4}, 64.0), torch::ones({4})}),
      {0.1, 0.3, 0.3, 3 * 0.3, 2 * 0.3}, 1e-12));
}

TEST(LayerCaps, ModelWithNoScaleGetsAUsualOne) {
  EXPECT_TRUE(all_near(first_step_sizes({torch::zeros({3})}), {0.02}, 1e-12));
  EXPECT_TRUE(
      all_near(first_step_sizes({torch::zeros({3, 12})}), {0.8 / 6 * 1.5 / std::sqrt(3)}, 1e-12));
}

TEST(LayerCaps, GrowWithProgressButNotWithNoise) {
  const auto growth = [](const std::function<Tensor()>& gradient, int steps) {
    torch::manual_seed(0);
    const Tensor x = torch::randn({30, 30}).requires_grad_();
    CaCuAdam optimizer({x}, CaCuAdamOptions().warmup_steps(0));
    std::vector<double> sizes(steps);
    for (double& size : sizes) {
      x.mutable_grad() = gradient();
      optimizer.step();
      size = optimizer.last_step().step_size;
    }
    return sizes.back() / sizes.front();
  };
  EXPECT_GT(growth([] { return torch::ones({30, 30}); }, 60), 100);
  EXPECT_LT(growth([] { return torch::randn({30, 30}); }, 3000), 3);
}

}  // namespace
}  // namespace cacute::testing
