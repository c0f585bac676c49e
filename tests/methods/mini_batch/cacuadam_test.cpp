#include "support/helpers.h"

namespace cacute::testing {
namespace {

TEST(CaCuAdam, DirectionIsAdams) {
  const Tensor x = torch::linspace(-1, 0.5, 5, torch::kDouble).requires_grad_();
  const Tensor adam_x = x.detach().clone().requires_grad_();
  CaCuAdam optimizer({x}, CaCuAdamOptions().eps(1e-14));
  torch::optim::Adam adam({adam_x}, torch::optim::AdamOptions().eps(0));
  for (int step = 0; step < 50; ++step) {
    optimizer.step([&] { return bowl(x); });
    adam.param_groups()[0].options().set_lr(optimizer.last_step().step_size);
    adam.zero_grad();
    bowl(adam_x).backward();
    adam.step();
    const bool measures = step < 10 || (step + 1) % CaCuAdamOptions().curvature_interval() == 0;
    EXPECT_EQ(optimizer.last_step().evaluations.curvature, measures ? 1 : 0);
  }
  EXPECT_TRUE(torch::allclose(x, adam_x, 1e-10, 1e-12));
}

TEST(CaCuAdam, StepSizeFollowsTheCurvatureAndIsCappedWithoutIt) {
  const auto first_step_size = [](double curvature) {
    const Tensor x = torch::zeros({1}, torch::kDouble).requires_grad_();
    CaCuAdam optimizer({x}, CaCuAdamOptions().warmup_steps(0).overshoot(2).cubic_coefficient(100));
    optimizer.step([&] { return (x + curvature / 2 * x.square()).sum(); });
    return optimizer.last_step().step_size;
  };
  EXPECT_NEAR(first_step_size(0), 0.1, 1e-12);
  EXPECT_NEAR(first_step_size(1e6), 2e-6, 1e-10);
}

}  // namespace
}  // namespace cacute::testing
