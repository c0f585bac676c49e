#include "methods/quasi_newton/broyden_matrix.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

/// Al-Baali's update, as it is usually printed.
Tensor broyden_update(const Tensor& inverse, const Tensor& s, const Tensor& y) {
  const Tensor hy = inverse.mv(y);
  const auto ys = y.dot(s).item<double>();
  const auto yhy = y.dot(hy).item<double>();
  const double b = s.dot(inverse.inverse().mv(s)).item<double>() / ys;
  const double h = yhy / ys;
  const double a = b * h - 1;
  const double r = std::min(1.0, h * (1 - std::sqrt(a / (1 + a))));
  const double theta = std::max((r - 1) / a, std::min(1 / r, (1 - b) / b));
  const double sigma = 1 + a * theta;
  const double q = std::pow(std::abs(sigma), 1 / (1 - static_cast<double>(s.numel())));
  const double p = std::min(1.0, 1 / b);
  const double tau = theta <= 0 ? std::min(p * q, sigma) : p * std::min(q, 1 / theta);
  const Tensor v = s / ys - hy / yhy;
  return (inverse - hy.outer(hy) / yhy + (1 - theta) / sigma * yhy * v.outer(v)) / tau +
         s.outer(s) / ys;
}

TEST(CaCuBfgs, MatrixFollowsTheSelfScaledBroydenFormula) {
  torch::manual_seed(0);
  // Past one block of the matrix, and past the updates that may be pending.
  constexpr std::int64_t kSize = 150;
  const Tensor curvatures = torch::logspace(-1, 1, kSize, 10, torch::kDouble);
  const Tensor first = torch::eye(kSize, torch::kDouble);
  detail::State state;
  state.set(detail::BroydenMatrix::kName, first.clone());
  const std::vector<torch::optim::OptimizerParamGroup> groups{
      {{torch::zeros({kSize}, torch::kDouble).requires_grad_()}}};
  const detail::ParameterVector parameters(groups, "CaCuBFGS");
  const detail::GroupWeights rates(parameters, {1.0});
  detail::BroydenMatrix matrix(state, rates);

  Tensor expected = first;
  for (int update = 0; update < 40; ++update) {
    const Tensor gradient = torch::randn({kSize}, torch::kDouble);
    const Tensor direction = matrix.direction(gradient, {});
    ASSERT_TRUE(torch::allclose(direction, expected.mv(gradient), 1e-8, 1e-10)) << update;
    const double step_size = 0.25 * (1 + update % 5);
    const Tensor s = -step_size * direction;
    // Negative curvature is left out.
    matrix.remember({s, gradient, gradient - s, step_size});
    const Tensor next = gradient + curvatures * s;
    matrix.remember({s, gradient, next, step_size});
    expected = broyden_update(expected, s, curvatures * s);
    ASSERT_TRUE(torch::allclose(matrix.direction(next, {}), expected.mv(next), 1e-8, 1e-10));
  }
  EXPECT_TRUE(same_bits(state.tensor(detail::BroydenMatrix::kName), first));
  matrix.commit();
  const Tensor kept = state.tensor(detail::BroydenMatrix::kName);
  EXPECT_TRUE(torch::allclose(kept, expected, 1e-8, 1e-10));
  EXPECT_TRUE(kept.equal(kept.t()));
}

TEST(CaCuBfgs, FitsOneParameter) {
  const Tensor x = torch::tensor({-3.0}, torch::kDouble).requires_grad_();
  CaCuBFGS({x}, CaCuBFGSOptions().max_iter(50).tolerance_grad(1e-12)).step([&] { return bowl(x); });
  EXPECT_NEAR(x.item<double>(), 1, 1e-11);
}

TEST(CaCuBfgs, TooManyParametersAreRefusedAtOnce) {
  const Tensor x = torch::zeros({100'000}).requires_grad_();
  EXPECT_THAT(error_of([&] { CaCuBFGS({x}); }),
              AllOf(HasSubstr("100000 parameters need 80 GB"), HasSubstr("CaCuLBFGS")));
}

}  // namespace
}  // namespace cacute::testing
