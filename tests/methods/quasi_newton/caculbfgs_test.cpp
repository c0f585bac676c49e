#include "methods/quasi_newton/lbfgs_memory.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

TEST(CaCuLbfgs, DirectionIsThatOfTheBfgsFormulaOnTheNewestPairs) {
  torch::manual_seed(0);
  const Tensor root = torch::randn({6, 6}, torch::kDouble);
  const Tensor identity = torch::eye(6, torch::kDouble);
  const Tensor hessian = root.mm(root.t()) + identity;
  // 70 pairs outgrow the first allocation, and both limits make the ring turn.
  for (const std::int64_t limit : {3, 70}) {
    detail::State state;
    std::vector<Tensor> steps;
    int conjugates = 0;
    for (int pair = 0; pair < 75; ++pair) {
      detail::LbfgsMemory memory(state, limit, 6, /*has_bounds=*/false);
      steps.push_back(torch::randn({6}, torch::kDouble));
      const Tensor old_gradient = torch::randn({6}, torch::kDouble);
      const Tensor gradient = old_gradient + hessian.mv(steps.back());
      memory.remember({steps.back(), old_gradient, gradient});
      if (pair > 0) {
        // The step is stored as it is, or conjugate to the one before.
        const Tensor last = hessian.mv(steps[pair - 1]);
        const Tensor conjugate =
            steps.back() - steps[pair - 1] * steps.back().dot(last) / steps[pair - 1].dot(last);
        const auto newest = static_cast<std::int64_t>(state.number("newest", -1));
        if (torch::allclose(state.tensor("pairs")[0][newest], conjugate)) {
          steps.back() = conjugate;
          ++conjugates;
        }
      }
      if (pair % 2 == 0) {
        // Negative curvature is left out.
        memory.remember({steps.back(), gradient, gradient - steps.back()});
      }

      Tensor inverse = (state.number("inverse_scale", 0) / state.tensor("diagonal")).diag();
      for (auto s = steps.end() - std::min<std::int64_t>(limit, pair + 1); s != steps.end(); ++s) {
        const Tensor y = hessian.mv(*s);
        const Tensor projection = identity - s->outer(y) / s->dot(y);
        inverse = projection.mm(inverse).mm(projection.t()) + s->outer(*s) / s->dot(y);
      }
      for (const Tensor& any : {gradient, torch::randn({6}, torch::kDouble)}) {
        ASSERT_TRUE(torch::allclose(memory.direction(any, {}), inverse.mv(any), 1e-8, 1e-10))
            << pair;
      }
    }
    EXPECT_GT(conjugates, 60);
  }
}

TEST(CaCuLbfgs, DefaultHistoryIsLongerWhereTrialsAreDear) {
  const Tensor step = torch::ones({20'000});
  for (const auto& [has_cheap_trials, pairs] : {std::pair{true, 20}, std::pair{false, 50}}) {
    detail::State state;
    detail::LbfgsMemory(state, 0, step.numel(), false).restart(has_cheap_trials);
    for (int pair = 0; pair < 60; ++pair) {
      detail::LbfgsMemory(state, 0, step.numel(), false).remember({step, step, 2 * step});
    }
    EXPECT_EQ(state.number("count", 0), pairs);
  }
}

TEST(CaCuLbfgs, SolvesRosenbrockWithAboutOneGradientAnIteration) {
  const Tensor x = torch::tensor({-1.2, 1.0}, torch::kDouble).requires_grad_();
  CaCuLBFGS optimizer({x}, CaCuLBFGSOptions().max_iter(100).tolerance_grad(1e-9));
  optimizer.step([&] { return 100 * (x[1] - x[0].square()).square() + (1 - x[0]).square(); });
  EXPECT_TRUE(torch::allclose(x, torch::ones_like(x), 0, 1e-8));
  EXPECT_EQ(optimizer.last_step().evaluations.curvature, 1);
  EXPECT_LT(optimizer.last_step().evaluations.gradient, 70);
}

}  // namespace
}  // namespace cacute::testing
