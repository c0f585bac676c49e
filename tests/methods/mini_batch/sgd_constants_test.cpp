#include "support/helpers.h"

namespace cacute::testing {
namespace {

/// The last report of 30 steps on a noisy bowl of this curvature.
StepReport on_a_bowl(double curvature, const CaCuSGDOptions& options, double last_lr = -1) {
  torch::manual_seed(0);
  const Tensor x = torch::full({50}, 100.0, torch::kDouble).requires_grad_();
  CaCuSGD optimizer({x}, options);
  for (int step = 0; step < 30; ++step) {
    if (step == 29 && last_lr >= 0) {
      optimizer.param_groups()[0].options().set_lr(last_lr);
    }
    const Tensor bottom = 100 + torch::randn_like(x) / 100;
    optimizer.step([&] { return curvature / 2 * (x - bottom).square().sum(); });
  }
  return optimizer.last_step();
}

TEST(SgdConstants, TheRateFollowsTheCurvatureAndASchedule) {
  const double usual = on_a_bowl(1, {}).step_size;
  for (const double curvature : {1e-8, 1e8}) {
    EXPECT_NEAR(on_a_bowl(curvature, {}).step_size * curvature, usual, 1e-6 * usual);
  }
  EXPECT_NEAR(on_a_bowl(1, {}, /*last_lr=*/0.025).step_size, usual / 4, 1e-12);
}

TEST(SgdConstants, AGivenLrIsTheRate) {
  for (const CaCuSGDOptions& options :
       {CaCuSGDOptions(0.1), CaCuSGDOptions().lr(0.1), CaCuSGDOptions().cubic_coefficient(1e-3)}) {
    const StepReport report = on_a_bowl(3, options);
    EXPECT_EQ(report.regime, Regime::Quadratic);
    EXPECT_EQ(report.step_size, 0.1);
  }
}

TEST(SgdConstants, ADifferenceOfGradientsSeesANarrowValley) {
  // Its slope stops growing within 0.02, and the balanced probe lies ten times as far away.
  const Tensor x = torch::tensor({0.001F, 600.0F}).requires_grad_();
  CaCuSGD optimizer({x});
  optimizer.step([&] {
    Tensor loss = (50 * x[0]).cosh().log();
    loss.backward();
    return loss;
  });
  EXPECT_EQ(optimizer.last_step().curvature_source, CurvatureSource::FiniteDifference);
  EXPECT_NEAR(optimizer.last_step().curvature, 2500, 250);
}

TEST(SgdConstants, AStraightLossGetsStepsOfAShareOfTheNorm) {
  const Tensor x = torch::full({4}, 49.5, torch::kDouble).requires_grad_();
  CaCuSGD optimizer({x}, CaCuSGDOptions().momentum(0));
  optimizer.step([&] { return 1e6 * x.abs().sum(); });
  EXPECT_EQ(optimizer.last_step().regime, Regime::Cubic);
  // A twentieth of 99 + 1, at a twentieth of the warm-up.
  EXPECT_NEAR((x - 49.5).norm().item<double>(), 0.25, 1e-9);
}

}  // namespace
}  // namespace cacute::testing
