#include "stand_in/played_grid.h"
#include "stand_in/stand_in_device.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

TEST(SgdMomentum, FollowsItsRuleOnANoisyBowl) {
  torch::manual_seed(0);
  const Tensor curvatures = torch::logspace(-2, 1, 20, 10, torch::kDouble);
  const Tensor x = torch::full({20}, 3.0, torch::kDouble).requires_grad_();
  CaCuSGD optimizer({x});
  Tensor expected = x.detach().clone();
  Tensor velocity = torch::zeros_like(x);
  double sharpness_sum = 0;
  double slope_sum = 0;
  double weight_sum = 0;
  double log_boost = 0;
  double largest_boost = 0;
  double young_rate = 0;
  for (int n = 1; n <= 700; ++n) {
    const Tensor bottom = torch::randn({20}, torch::kDouble) / 10;
    optimizer.step([&] { return (curvatures * (x - bottom).square()).sum() / 2; });

    const Tensor gradient = curvatures * (expected - bottom);
    const auto slope = gradient.norm().item<double>();
    const double sharpness = gradient.dot(curvatures * gradient).item<double>() / (slope * slope);
    sharpness_sum = 0.9 * sharpness_sum + sharpness;
    slope_sum = 0.9 * slope_sum + slope;
    weight_sum = 0.9 * weight_sum + 1;
    const double reach = (expected.norm().item<double>() + 1) / 20;
    double rate =
        std::min(std::exp(log_boost) * 1.5 / std::max(sharpness, sharpness_sum / weight_sum),
                 0.3 * reach / std::sqrt(slope * slope_sum / weight_sum));
    if (n <= 100) {
      young_rate += (rate - young_rate) * 4 / (n + 3);
      log_boost = std::max(log_boost + 0.2 * gradient.dot(velocity).sign().item<double>(), 0.0);
      largest_boost = std::max(largest_boost, log_boost);
    } else {
      rate = std::min(rate, young_rate);
    }
    rate *= std::min(n / 10.0, 1.0);
    const double beta = std::max(0.9, 1 - 2.0 / (n + 1));
    const double direct = std::min(0.06, 60.0 / (n + 400));
    velocity = beta * velocity + rate * gradient;
    expected -= 10 * ((1 - direct) * (1 - beta) * velocity + direct * rate * gradient);
    ASSERT_TRUE(torch::allclose(x, expected, 0, 1e-8)) << n;
  }
  EXPECT_GT(largest_boost, 1);
}

TEST(SgdMomentum, AStepAtTheCurvaturesBoundIsStable) {
  const Tensor x = torch::full({1}, 100.001, torch::kDouble).requires_grad_();
  CaCuSGD optimizer({x});
  for (int step = 0; step < 100; ++step) {
    optimizer.step([&] { return (x - 100).square().sum(); });
    EXPECT_TRUE(step != 20 || optimizer.last_step().regime == Regime::Quadratic);
  }
  EXPECT_NEAR(x.item<double>(), 100, 1e-5);
}

TEST(SgdMomentum, ABatchThatIsNotFiniteLeavesNoTraceOnADevice) {
  const auto values_after = [](bool meets_bad_batch) {
    const Tensor x = torch::zeros({8}, stand_in_device()).requires_grad_();
    CaCuSGD optimizer({x});
    for (int step = 0; step < 8; ++step) {
      if (meets_bad_batch && step == 4) {
        optimizer.step([&] { return bowl(x) * std::numeric_limits<double>::infinity(); });
      }
      optimizer.step([&] { return bowl(x); });
    }
    return x.detach().cpu();
  };
  const Warnings warnings;
  EXPECT_TRUE(same_bits(values_after(true), values_after(false)));
  const PlayingKernels playing;
  EXPECT_TRUE(same_bits(values_after(true), values_after(false)));
}

}  // namespace
}  // namespace cacute::testing
