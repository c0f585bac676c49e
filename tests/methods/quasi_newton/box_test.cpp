#include "support/suites.h"

namespace cacute::testing {
namespace {

TEST(Box, RandomQuadraticsEndWhereTheProjectedGradientVanishes) {
  for (int seed = 0; seed < 10; ++seed) {
    torch::manual_seed(seed);
    const Tensor rows = torch::randn({30, 20}, torch::kDouble);
    const Tensor targets = 3 * torch::randn({30}, torch::kDouble);
    const Tensor x = torch::randn({20}, torch::kDouble).requires_grad_();
    CaCuLBFGS optimizer(
        {x},
        CaCuLBFGSOptions().lower_bound(-0.2).upper_bound(0.5).tolerance_grad(1e-8).max_iter(200));
    int calls = 0;
    int calls_outside = 0;
    const auto closure = [&] {
      ++calls;
      calls_outside += x.equal(x.clamp(-0.2, 0.5)) ? 0 : 1;
      return (rows.mv(x) - targets).square().sum();
    };
    losses_of(optimizer, closure, 2);
    EXPECT_EQ(optimizer.last_step().status, Status::Converged) << seed;
    EXPECT_EQ(calls_outside, 0);
    EXPECT_LT(calls, 60);
    const Tensor gradient = 2 * rows.t().mv(rows.mv(x) - targets);
    EXPECT_GT(gradient.norm().item<double>(), 1);
    EXPECT_TRUE(torch::allclose((x - gradient).clamp(-0.2, 0.5), x, 0, 1e-8));
  }
}

TEST(Box, EachGroupHasItsOwnBoundsWhichHoldInItsDtype) {
  const Tensor free = torch::zeros({2}, torch::kDouble).requires_grad_();
  const Tensor capped = torch::zeros({2}, torch::kFloat).requires_grad_();
  const Tensor fixed = torch::zeros({2}, torch::kDouble).requires_grad_();
  const auto group = [](const Tensor& member, const CaCuLBFGSOptions& options) {
    return torch::optim::OptimizerParamGroup({member}, options.clone());
  };
  // The float32 nearest to 0.1 lies above it.
  CaCuLBFGS optimizer({group(free, {}), group(capped, CaCuLBFGSOptions().upper_bound(0.1)),
                       group(fixed, CaCuLBFGSOptions().lower_bound(3).upper_bound(3))});
  const Warnings ignored;
  losses_of(
      optimizer, [&] { return bowl(free) + bowl(capped) + bowl(fixed); }, 3);
  EXPECT_TRUE(torch::allclose(free, torch::ones_like(free), 0, 1e-3));
  EXPECT_LE(capped.max().item<double>(), 0.1);
  EXPECT_GT(capped.min().item<double>(), 0.1 - 1e-8);
  EXPECT_TRUE(same_bits(fixed, torch::full_like(fixed, 3)));
}

TEST(Box, StartOutsideIsProjectedUnlessTheStepFails) {
  const Tensor x = torch::zeros({2}, torch::kDouble).requires_grad_();
  CaCuLBFGS optimizer({x}, CaCuLBFGSOptions().lower_bound(2));
  EXPECT_THAT(error_of([&] { optimizer.step([] { return Tensor(); }); }), HasSubstr("undefined"));
  EXPECT_TRUE(same_bits(x, torch::zeros_like(x)));
  optimizer.step([&] { return bowl(x); });
  EXPECT_EQ(optimizer.last_step().status, Status::Converged);
  EXPECT_TRUE(same_bits(x, torch::full_like(x, 2)));
}

TEST(Box, BoundsThatCrossOrAreNoNumbersAreRefused) {
  const auto error_for = [](double lower, double upper) {
    return error_of([&] {
      CaCuLBFGS({torch::zeros({2}).requires_grad_()},
                CaCuLBFGSOptions().lower_bound(lower).upper_bound(upper));
    });
  };
  EXPECT_THAT(error_for(1, 0), HasSubstr("lower_bound must not exceed upper_bound, got 1 and 0"));
  EXPECT_THAT(error_for(NAN, 0), HasSubstr("lower_bound"));
  EXPECT_THAT(error_for(INFINITY, INFINITY), HasSubstr("lower_bound"));
  EXPECT_THAT(error_for(-INFINITY, -INFINITY), HasSubstr("upper_bound"));
}

TEST_P(EveryMethod, KeepsWithinBoundsOrRefusesThem) {
  if (method() != "caculbfgs") {
    EXPECT_THAT(error_of([] { options_for(method())->set("upper_bound", 0.75); }),
                HasSubstr("upper_bound"));
    return;
  }
  const Tensor x = parameter();
  losses_of(
      *make({x}, {{"upper_bound", 0.75}}), [&] { return bowl(x); }, 5);
  EXPECT_TRUE(same_bits(x, torch::full({4}, 0.75, float64())));
}

}  // namespace
}  // namespace cacute::testing
