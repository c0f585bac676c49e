#include "support/helpers.h"

namespace cacute::testing {
namespace {

/// A convex problem whose least value is 0, at 0.
struct KnownProblem {
  std::function<Tensor(const Tensor&)> loss;
  double cubic_coefficient;
  /// The radius of the level set with this loss.
  std::function<double(double)> radius;
};

std::vector<KnownProblem> known_problems() {
  const Tensor weights = torch::tensor({0.5, 1.0, 2.0, 4.0}, torch::kDouble);
  return {{[](const Tensor& x) { return x.square().sum().pow(1.5) * (2.0 / 3); }, 2,
           [](double loss) { return std::cbrt(1.5 * loss); }},
          // Over the level set, ‖x‖⁶ is at most (3f)² Σ Hᵢ⁻², by Hölder's inequality.
          {[=](const Tensor& x) { return (weights * x.abs().pow(3)).sum() / 3; }, 4,
           [=](double loss) {
             return std::pow(9 * loss * loss * weights.pow(-2).sum().item<double>(), 1.0 / 6);
           }},
          // Its Hessian is constant, so any H holds. Gradient steps soon fail their test on it.
          {[=](const Tensor& x) { return (weights * x.square()).sum() / 2; }, 0.1,
           [](double loss) { return std::sqrt(4 * loss); }}};
}

Tensor far_start() {
  return torch::tensor({3.0, -2.0, 1.0, 0.5}, torch::kDouble).requires_grad_();
}

TEST(Bounds, CaCuNAndAccCaCuNKeepTheirRatesAtEveryStep) {
  const Warnings quiet;
  for (const KnownProblem& problem : known_problems()) {
    const double h = problem.cubic_coefficient;
    for (const std::string method : {"cacun", "cubic", "acccacun", "acccubic"}) {
      const Tensor x = far_start();
      const auto distance = x.norm().item<double>();
      const std::vector<double> losses = losses_of(
          *make_optimizer(method, {x}, {{"cubic_coefficient", h}}), [&] { return problem.loss(x); },
          100);
      for (std::size_t step = 1; step < losses.size(); ++step) {
        const auto k = static_cast<double>(step);
        const double bound =
            method[0] == 'a'
                ? 28 * h * std::pow(distance, 3) / (k * (k + 1) * (k + 2))
                : 3 * h * std::pow(problem.radius(losses[0]), 3) / std::pow(1 + k / 3, 2);
        ASSERT_LE(losses[step], bound) << method << " at step " << step;
      }
    }
  }
}

TEST(Bounds, CaCuNFormsNoHessianOnTheCubes) {
  for (const KnownProblem& problem : {known_problems()[0], known_problems()[1]}) {
    const Tensor x = far_start();
    CaCuN optimizer({x}, CaCuNOptions().cubic_coefficient(16 * problem.cubic_coefficient));
    for (int step = 0; step < 100; ++step) {
      optimizer.step([&] { return problem.loss(x); });
      ASSERT_EQ(optimizer.last_step().regime, Regime::Cubic);
      ASSERT_EQ(optimizer.last_step().evaluations.hessian, 0);
    }
  }
}

Closure random_problem(const Tensor& x, bool is_convex) {
  const Tensor matrix =
      torch::randn({12, x.numel()}, x.options()) * torch::randn({x.numel()}, x.options()).exp();
  const Tensor offsets = torch::randn({12}, x.options());
  return [=] {
    const Tensor scores = matrix.mv(x) + offsets;
    const Tensor fit =
        is_convex ? torch::softplus(scores).mean() : (scores.sin() + scores.tanh().square()).mean();
    return fit + 0.05 * x.square().sum();
  };
}

TEST(Bounds, CaCuAdGdKeepsItsDecreaseOnRandomProblems) {
  const Warnings quiet;
  for (int seed = 0; seed < 40; ++seed) {
    torch::manual_seed(seed);
    const Tensor x = (3 * torch::randn({1 + seed % 7}, torch::kDouble)).requires_grad_();
    const Closure closure = random_problem(x, seed % 2 == 0);
    CaCuAdGD optimizer({x});
    for (int step = 0; step < 40; ++step) {
      const auto before = optimizer.step(closure).item<double>();
      const auto after = closure().item<double>();
      const StepReport& report = optimizer.last_step();
      ASSERT_LE(after, before) << "seed " << seed;
      if (report.status == Status::Moved) {
        const double gain =
            std::pow(report.gradient_norm, 1.5) / std::sqrt(report.cubic_coefficient);
        ASSERT_LE(after, before - 2.0 / 3 * (1 - 0.7) * gain + 1e-15 * std::abs(before))
            << "seed " << seed;
      }
    }
  }
}

TEST(Bounds, MonotoneMethodsNeverRaiseTheLossAtAnyRate) {
  const Warnings quiet;
  for (const std::string& method : method_names()) {
    for (int seed = 0; seed < 12 && is_monotone(method); ++seed) {
      torch::manual_seed(seed);
      const Tensor x = (3 * torch::randn({5}))
                           .to(seed % 4 < 2 ? torch::kDouble : torch::kFloat)
                           .requires_grad_();
      const auto optimizer =
          make_optimizer(method, {x}, {{"lr", std::array{1.0, 0.3, 4.0}[seed % 3]}});
      const std::vector<double> losses =
          losses_of(*optimizer, random_problem(x, seed % 2 == 0), 20);
      EXPECT_TRUE(std::is_sorted(losses.rbegin(), losses.rend())) << method << ", seed " << seed;
      EXPECT_LT(losses.back(), losses.front()) << method << ", seed " << seed;
    }
  }
}

TEST(PastConvergence, CaCuAdGdStaysFiniteAndSaysWhyItNoLongerMoves) {
  for (const torch::Dtype type : {torch::kFloat, torch::kDouble}) {
    for (const bool least_is_zero : {false, true}) {
      torch::manual_seed(0);
      const Warnings warnings;
      const Tensor x = torch::randn({3}, type).requires_grad_();
      const Closure closure =
          least_is_zero ? [&] { return x.square().sum(); } : random_problem(x, true);
      CaCuAdGD optimizer({x});
      for (int step = 0; step < 2000 && optimizer.last_step().status == Status::Moved; ++step) {
        optimizer.step(closure);
      }
      const Tensor end = x.detach().clone();
      const Snapshot learned = optimizer.snapshot();
      losses_of(optimizer, closure, 5000);
      const StepReport& report = optimizer.last_step();
      EXPECT_THAT(report.status, ::testing::AnyOf(Status::Stalled, Status::Converged));
      EXPECT_LT(report.gradient_norm, type == torch::kFloat ? 1e-3 : 1e-7);
      EXPECT_EQ(warnings.count("stalled"), report.status == Status::Stalled ? 1 : 0);
      EXPECT_TRUE(same_bits(x, end));
      EXPECT_TRUE(same_state(optimizer.snapshot(), learned));
    }
  }
}

}  // namespace
}  // namespace cacute::testing
