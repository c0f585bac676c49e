#include "optimality/clear_minimum.h"
#include "support/suites.h"

namespace cacute::testing {
namespace {

Tensor decay_at(const Tensor& p, const Tensor& t) {
  return p.select(-1, 0).unsqueeze(-1) * (-t * p.select(-1, 1).unsqueeze(-1)).exp() +
         p.select(-1, 2).unsqueeze(-1);
}

TEST(HessianInverse, IsLibTorchsInAnyUnitsAndRefusesASingularMatrix) {
  torch::manual_seed(0);
  const Tensor units = torch::logspace(-20, 20, 5, 10, torch::kDouble);
  const Tensor a = torch::randn({12, 5}, torch::kDouble);
  const Tensor hessian = a.t().mm(a) * units * units.unsqueeze(1);
  detail::HessianInverse inverse(5, 0x1p-52);
  ASSERT_TRUE(inverse.invert(hessian.data_ptr<double>(), {false, false, false, false, true}, 0));
  const Tensor found =
      torch::tensor(inverse.entries(), torch::kDouble).view({5, 5}) * units * units.unsqueeze(1);
  const Tensor kept = a.slice(1, 0, 4);
  EXPECT_TRUE(found.allclose(torch::constant_pad_nd(kept.t().mm(kept).inverse(), {0, 1, 0, 1})));
  const Tensor singular = a.slice(0, 0, 4).t().mm(a.slice(0, 0, 4));
  EXPECT_FALSE(inverse.invert(singular.data_ptr<double>(), std::vector<bool>(5), 0));
}

TEST_P(Fitting, DecaysAreFoundFromOnesAloneAndInABatch) {
  const Tensor t = torch::linspace(0, 4, 20, torch::kDouble).to(device());
  const Tensor truths =
      (torch::tensor({300.0, 0.7, 50.0}) * (0.5 + torch::rand({6, 3}))).to(float64());
  const Tensor y = decay_at(truths, t);
  const BatchResult fits = batched_least_squares(
      [&](const Tensor& p, const std::vector<Tensor>& args) { return decay_at(p, t) - args[0]; },
      torch::ones({6, 3}, float64()), {y});
  EXPECT_TRUE(fits.converged.all().item<bool>());
  EXPECT_TRUE(fits.x.allclose(truths));
  const FitResult fit = least_squares([&](const Tensor& p) { return decay_at(p, t) - y[0]; },
                                      torch::ones({3}, float64()));
  EXPECT_TRUE(fit.converged && fit.x.allclose(truths[0])) << fit.message;
  EXPECT_EQ(warnings.count(""), 0);
}

TEST_P(Fitting, ATermThatHasDiedIsNamedAndWarnedOfOnceForABatch) {
  const Tensor t = torch::linspace(0, 4, 20, torch::kDouble).to(device());
  LeastSquaresOptions options;
  options.lower_bound = torch::tensor({0.0, 0.1, 0.0});
  // A decay of positive size cannot follow data that rise.
  const Tensor y = torch::stack({t, (-t).exp() + 1, 2 * t});
  const BatchResult fits = batched_least_squares(
      [&](const Tensor& p, const std::vector<Tensor>& args) { return decay_at(p, t) - args[0]; },
      torch::ones({3, 3}, float64()), {y}, options);
  EXPECT_EQ(fits.status,
            (std::vector{FitStatus::Stalled, FitStatus::Converged, FitStatus::Stalled}));
  EXPECT_THAT(fits.message[0], HasSubstr("x[1]"));
  EXPECT_EQ(warnings.count("2 of 3 fits have not converged"), 1);
  EXPECT_EQ(warnings.count(""), 1);
}

TEST_P(Fitting, AWrongJacobianIsReplacedAndTheErrorsAreRight) {
  const Tensor a = random({12, 3});
  const Tensor b = random({12});
  const FitFunction residuals = [&](const Tensor& p) { return a.mv(p) - b; };
  const Tensor start = torch::zeros({3}, float64());
  const FitResult wrong =
      least_squares(residuals, start, {}, [&](const Tensor&) { return 1.01 * a; });
  EXPECT_EQ(warnings.count("jac does not agree"), 1);
  EXPECT_TRUE(wrong.converged &&
              wrong.covariance.allclose(least_squares(residuals, start).covariance));
}

TEST_P(Fitting, MinimizeOwesNothingToItsFirstLoss) {
  const FitResult fit = minimize([](const Tensor& p) { return (p.exp() - 2 * p).sum(); },
                                 torch::full({2}, 80, float64()));
  EXPECT_TRUE(fit.converged) << fit.message;
  EXPECT_TRUE(fit.x.allclose(torch::full_like(fit.x, std::log(2)), 1e-7));
}

}  // namespace
}  // namespace cacute::testing
