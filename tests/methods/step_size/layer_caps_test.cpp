#include "support/helpers.h"

namespace cacute::testing {
namespace {

/// Adam's first step moves every entry by its step size. These are the caps, without the warm-up
/// and the first step's ageing.
std::vector<double> first_caps(const std::vector<Tensor>& starts) {
  std::vector<Tensor> parameters;
  for (const Tensor& start : starts) {
    parameters.push_back(start.to(torch::kDouble, false, /*copy=*/true).requires_grad_());
    parameters.back().mutable_grad() = torch::ones_like(parameters.back());
  }
  CaCuAdam(parameters, CaCuAdamOptions().warmup_steps(0).eps(1e-300)).step();
  std::vector<double> caps(starts.size());
  for (std::size_t i = 0; i < starts.size(); ++i) {
    caps[i] = (starts[i] - parameters[i]).mean().item<double>() * std::cbrt(1.01);
  }
  return caps;
}

/// Entries of ±size, in rows that are all alike up to their sign.
Tensor trained_looking(const std::vector<std::int64_t>& shape, double size) {
  const auto signs = [](std::int64_t count) { return torch::arange(count) % 2 * 2 - 1; };
  const Tensor like = torch::empty(shape);
  return (size * signs(shape[0]).outer(signs(like[0].numel()))).view(shape);
}

/// The step size of each step, over what ageing alone would leave of the first.
std::vector<double> gains_under(const Tensor& start, const std::function<Tensor(int)>& gradient,
                                int steps) {
  const Tensor x = leaf_like(start);
  CaCuAdam optimizer({x}, CaCuAdamOptions().warmup_steps(0));
  std::vector<double> gains(steps);
  double first = 0;
  for (int step = 0; step < steps; ++step) {
    x.mutable_grad() = gradient(step);
    optimizer.step();
    const double unaged = optimizer.last_step().step_size * std::cbrt(1 + (step + 1) / 100.0);
    first = step == 0 ? unaged : first;
    gains[step] = unaged / first;
  }
  return gains;
}

TEST(LayerCaps, FollowEachLayersSizeAndShape) {
  // Of four matrices, each has the spread (1/√rows + 1/√columns) / 2: 0.04, 0.1, 0.2 and 0.5. The
  // third takes the median size of the others. The last is held to 1.5 times the median cap.
  const double median = 0.44 * (std::sqrt(0.1) + std::sqrt(0.2)) / 2;
  EXPECT_TRUE(all_near(
      first_caps({torch::full({625, 625}, 0.25), torch::full({100, 25, 2, 2}, 1.0),
                  torch::zeros({25, 25}), torch::full({4, 4}, 64.0), torch::ones({4})}),
      {0.44 * 0.2 * 0.25, 0.44 * std::sqrt(0.1), 0.44 * std::sqrt(0.2), 1.5 * median, median / 2},
      1e-12));
}

TEST(LayerCaps, TrainedLayersTakeShorterStepsAndKernelsLessSo) {
  // The spread is 0.2.
  EXPECT_TRUE(all_near(first_caps({torch::full({100, 100}, 0.5)}), {0.22 * std::sqrt(0.2)}, 1e-12));
  EXPECT_TRUE(all_near(first_caps({trained_looking({100, 100}, 0.5)}), {0.02}, 1e-12));
  EXPECT_TRUE(all_near(first_caps({trained_looking({100, 25, 2, 2}, 0.5)}), {0.14}, 1e-12));
}

TEST(LayerCaps, NewHeadOnTrainedLayersStaysNearThem) {
  const Tensor trained = trained_looking({100, 100}, 0.5);
  EXPECT_TRUE(all_near(first_caps({trained, trained, trained, torch::full({2, 100}, 0.5)}),
                       {0.01, 0.01, 0.01, 0.015}, 1e-12));
}

TEST(LayerCaps, ModelWithNoScaleGetsAUsualOne) {
  EXPECT_TRUE(all_near(first_caps({torch::zeros({3})}), {0.02}, 1e-12));
  EXPECT_TRUE(all_near(first_caps({torch::zeros({3, 12})}), {0.011 * std::sqrt(0.2)}, 1e-12));
}

TEST(LayerCaps, GrowWithProgressUpToABound) {
  for (const Tensor& start : {torch::ones({30, 30}), torch::zeros({30, 30}), torch::zeros({30})}) {
    const std::vector<double> gains = gains_under(
        start, [&](int) { return -torch::ones_like(start); }, 400);
    EXPECT_GT(gains[150], 30);
    // A vector follows its growth more slowly, and stops short of the bound.
    EXPECT_GT(gains.back(), start.dim() == 1 ? 1e3 : 1e4 - 2);
    EXPECT_LT(gains.back(), 1e4 + 2);
  }
}

TEST(LayerCaps, FollowOnlyEarlyGrowthAndAWarmUpDoesNotUseThatTimeUp) {
  const auto gain_after_waiting_at = [](double lr) {
    const Tensor x = torch::ones({30, 30}, torch::requires_grad());
    CaCuAdam optimizer({x}, CaCuAdamOptions(lr));
    const auto take = [&](int steps, const std::function<double(int)>& slope) {
      for (int step = 0; step < steps; ++step) {
        x.mutable_grad() = torch::full_like(x, slope(step));
        optimizer.step();
      }
      return optimizer.last_step().step_size;
    };
    take(400, [](int step) { return step % 2 == 0 ? 1 : -1; });
    optimizer.param_groups()[0].options().set_lr(1);
    const double before = take(1, [](int) { return -1; });
    return take(200, [](int) { return -1; }) / before;
  };
  EXPECT_NEAR(gain_after_waiting_at(1), std::cbrt(5.01 / 7.01), 1e-12);
  EXPECT_GT(gain_after_waiting_at(0.1), 30);
}

TEST(LayerCaps, DoNotGrowWithNoise) {
  torch::manual_seed(0);
  for (const std::vector<std::int64_t>& shape :
       {std::vector<std::int64_t>{30, 30}, {1, 1}, {1, 10}, {1}, {30}}) {
    const auto noise = [&](int) { return torch::randn(shape); };
    EXPECT_LT(gains_under(noise(0), noise, 400).back(), 3);
  }
}

TEST(LayerCaps, MostLayersPullAStragglerAlongAndOneDoesNot) {
  const auto last_layers_gain = [](int growing) {
    std::vector<Group> groups;
    for (int layer = 0; layer < 3; ++layer) {
      const Tensor x = torch::ones({4, 4}, torch::requires_grad());
      x.mutable_grad() = torch::full_like(x, layer < growing ? -1 : 0);
      groups.emplace_back(std::vector{x});
    }
    CaCuAdam optimizer(groups, CaCuAdamOptions().warmup_steps(0));
    optimizer.step();
    const double first = optimizer.last_step().effective_rates[2];
    for (int step = 0; step < 30; ++step) {
      optimizer.step();
    }
    return optimizer.last_step().effective_rates[2] / first;
  };
  EXPECT_NEAR(last_layers_gain(1), std::cbrt(1.01 / 1.31), 1e-12);
  EXPECT_GT(last_layers_gain(2), 10);
}

}  // namespace
}  // namespace cacute::testing
