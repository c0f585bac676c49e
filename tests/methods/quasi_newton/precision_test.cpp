#include "support/helpers.h"

namespace cacute::testing {
namespace {

class QuasiNewton : public ::testing::TestWithParam<std::string> {
 protected:
  /// Steps until the method stops by itself.
  static std::vector<double> fit(const Tensor& x, const Closure& closure) {
    const auto optimizer = make_optimizer(GetParam(), {x}, {{"max_iter", std::int64_t{20}}});
    std::vector<double> losses;
    do {
      losses.push_back(optimizer->step(closure).item<double>());
    } while (optimizer->last_step().status == Status::Moved && losses.size() < 100);
    EXPECT_LT(losses.size(), 100);
    return losses;
  }

  Warnings warnings;
};

INSTANTIATE_TEST_SUITE_P(, QuasiNewton, ::testing::Values("caculbfgs", "cacubfgs"));

TEST_P(QuasiNewton, GoesOnByTheSlopesWhereRoundingHidesTheDecrease) {
  const Tensor x = torch::tensor({-1.2F, 1.0F}).requires_grad_();
  const auto rosenbrock = [&] {
    return 100 * (x[1] - x[0].square()).square() + (1 - x[0]).square();
  };
  const std::vector<double> losses = fit(x, [&] { return rosenbrock() + 1e6; });
  // The loss is rounded to 0.06.
  EXPECT_LT(rosenbrock().item<double>(), 1e-6);
  EXPECT_TRUE(std::is_sorted(losses.rbegin(), losses.rend()));
}

TEST_P(QuasiNewton, FitsParametersOfVeryDifferentSizesInFloat32) {
  const Tensor t = torch::linspace(0, 1, 100);
  const auto curve = [&](const Tensor& p) { return p[0] * (-5000 * p[1] * t).exp() + p[2]; };
  for (int seed = 0; seed < 6; ++seed) {
    torch::manual_seed(seed);
    const Tensor noise = torch::randn({100}) * std::pow(3, seed);
    const Tensor y = curve(torch::tensor({2e4F, 1e-3F, 300.0F})) + noise;
    // The second start belies the offset's size.
    for (const float offset : {0.0F, 0.01F}) {
      const Tensor p = torch::tensor({1e4F, 3e-3F, offset}).requires_grad_();
      EXPECT_LE(fit(p, [&] { return torch::mse_loss(curve(p), y); }).back(),
                noise.square().mean().item<double>());
    }
  }
}

TEST_P(QuasiNewton, StallNamesFloat64UnlessItIsInUse) {
  for (const torch::Dtype type : {torch::kDouble, torch::kFloat}) {
    torch::manual_seed(0);
    const Tensor rows = torch::randn({50, 10}, type);
    const Tensor x = torch::zeros({10}, type).requires_grad_();
    fit(x, [&] { return (rows.mv(x) - 1).square().mean(); });
    EXPECT_EQ(warnings.count("float64"), type == torch::kFloat ? 1 : 0);
  }
  EXPECT_EQ(warnings.count("stalled"), 2);
}

}  // namespace
}  // namespace cacute::testing
