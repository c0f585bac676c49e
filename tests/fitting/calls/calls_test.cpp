#include "stand_in/stand_in_device.h"
#include "support/suites.h"

namespace cacute::testing {
namespace {

TEST_P(Fitting, ALinearFitHasTheTextbooksErrorsInAnyUnits) {
  for (const std::int64_t n : {3, 40}) {
    const Tensor a = random({60, n});
    const Tensor b = random({60});
    const Tensor units = torch::logspace(-8, 8, n, 10, torch::kDouble).to(device());
    LeastSquaresOptions options;
    options.covariance = true;
    options.ftol = 0;
    const FitResult fit = least_squares([&](const Tensor& p) { return a.mv(p / units) - b; },
                                        torch::zeros({n}, float64()), options);
    const Tensor inverse = a.t().mm(a).cpu().inverse().to(device());
    EXPECT_TRUE(fit.converged) << fit.message;
    EXPECT_TRUE(torch::allclose(fit.x / units, inverse.mv(a.t().mv(b)), 0, 1e-9));
    const double variance = 2 * fit.loss / static_cast<double>(60 - n);
    EXPECT_TRUE(
        torch::allclose(fit.standard_errors / units, (inverse.diagonal() * variance).sqrt()));
  }
}

TEST_P(Fitting, AJacobianOfLowRankGivesTheNearestSolution) {
  for (const auto& [n, m] : {std::pair(6, 30), {50, 80}, {80, 50}}) {
    const Tensor signs = random({n, 1}).sign();
    const Tensor column = random({m});
    const Tensor b = random({m});
    const FitResult fit =
        least_squares([&](const Tensor& p) { return (column * signs).t().mv(p) - b; },
                      torch::zeros({n}, float64()));
    EXPECT_TRUE(fit.converged) << fit.message;
    EXPECT_TRUE(
        torch::allclose(fit.x, signs.squeeze() * column.dot(b) / column.dot(column) / n, 1e-4));
  }
}

TEST_P(Fitting, RandomBoxesEndWhereTheProjectedGradientVanishes) {
  const Tensor a = random({40, 12, 6});
  const Tensor b = 3 * random({40, 12});
  LeastSquaresOptions options;
  options.lower_bound = -random({40, 6}).abs();
  options.upper_bound = options.lower_bound + random({40, 6}).abs();
  options.ftol = 0;
  const BatchFunction residuals = [](const Tensor& p, const std::vector<Tensor>& args) {
    EXPECT_TRUE((p.ge(args[2]) & p.le(args[3])).all().item<bool>());
    return args[0].bmm(p.unsqueeze(2)).squeeze(2) - args[1];
  };
  const std::vector<Tensor> args{a, b, options.lower_bound, options.upper_bound};
  const BatchResult fits = batched_least_squares(residuals, random({40, 6}), args, options);
  EXPECT_TRUE(fits.converged.all().item<bool>());
  const Tensor gradient = a.mT().bmm(residuals(fits.x, args).unsqueeze(2)).squeeze(2);
  EXPECT_TRUE(torch::allclose((fits.x - gradient).clamp(options.lower_bound, options.upper_bound),
                              fits.x, 0, 1e-7));
}

TEST_P(Fitting, AFitThatFailsHarmsNoOtherOfItsBatch) {
  const Tensor goals =
      torch::tensor({1.0, -5.0, double{NAN}, 2.0, 0.0}, torch::kDouble).to(device()).unsqueeze(1);
  int throws = 0;
  const BatchResult fits = batched_least_squares(
      [&](const Tensor& p, const std::vector<Tensor>& args) {
        throws += p.min().item<double>() > 0 ? 0 : 1;
        TORCH_CHECK(p.min().item<double>() > 0, "outside the domain");
        return p.log() - args[0];
      },
      torch::full({5, 1}, 10, float64()), {goals});
  EXPECT_GT(throws, 0);
  EXPECT_EQ(fits.status[2], FitStatus::NonFinite);
  EXPECT_EQ(fits.converged.sum().item<int>(), 4);
  EXPECT_TRUE(torch::allclose(fits.x, goals.exp().nan_to_num(10), 1e-12, 0));
}

TEST(BatchedFits, ThreadsChangeNoBit) {
  torch::manual_seed(0);
  const Tensor t = torch::linspace(0, 3, 16, torch::kDouble);
  const Tensor y = (-t * (0.5 + torch::rand({4096, 1}))).exp() + 0.01 * torch::randn({4096, 16});
  const auto fit_with = [&](int threads) {
    const int before = torch::get_num_threads();
    torch::set_num_threads(threads);
    const BatchResult fits = batched_least_squares(
        [&](const Tensor& p, const std::vector<Tensor>& args) {
          return p.narrow(1, 0, 1) / (1 + t * p.narrow(1, 1, 1)) - args[0];
        },
        torch::ones({4096, 2}, torch::kDouble), {y});
    torch::set_num_threads(before);
    return fits.x;
  };
  EXPECT_TRUE(same_bits(fit_with(1), fit_with(3)));
}

TEST(BatchedFits, LaunchesAndReadsDoNotGrowWithTheFits) {
  const auto options = torch::device(stand_in_device()).dtype(torch::kDouble);
  const Tensor t = torch::linspace(0, 3, 16, torch::kDouble).to(options);
  const auto counts_for = [&](std::int64_t fits) {
    const Tensor start = torch::ones({fits, 2}, options);
    std::int64_t launches = 0;
    std::vector<std::int64_t> reads_between_calls;
    take_device_counts();
    batched_least_squares(
        [&](const Tensor& p, const std::vector<Tensor>& /*args*/) {
          const DeviceCounts counts = take_device_counts();
          launches += counts.launches;
          reads_between_calls.push_back(counts.reads);
          return p.narrow(1, 0, 1) / (1 + t * p.narrow(1, 1, 1)) - (-t).exp();
        },
        start, {});
    // Up to the ninth call, the rows and the Jacobian are checked, and the step is shortened.
    // The last call, for the result's residuals, comes after the optimality check.
    EXPECT_THAT(std::vector(reads_between_calls.begin() + 9, reads_between_calls.end() - 1),
                ::testing::Each(::testing::Le(2)));
    return std::pair(launches + take_device_counts().launches, reads_between_calls);
  };
  // More than the few whose Jacobians are checked.
  EXPECT_EQ(counts_for(12), counts_for(300));
}

TEST(StandInDevice, ErrorsOfFitsWithManyPointsShareTheirLaunches) {
  const auto launches_for = [](std::int64_t fits) {
    const Tensor t = torch::linspace(0, 1, 300, torch::kDouble);
    LeastSquaresOptions options;
    options.covariance = true;
    const auto errors_on = [&](torch::Device device) {
      const Tensor own = t.to(device);
      const BatchFunction line = [&](const Tensor& p, const std::vector<Tensor>& /*args*/) {
        return p.narrow(1, 0, 1) * own + p.narrow(1, 1, 1) - own.sin();
      };
      return batched_least_squares(line, own.new_ones({fits, 2}), {}, options)
          .standard_errors.cpu();
    };
    take_device_counts();
    EXPECT_TRUE(errors_on(stand_in_device()).allclose(errors_on(torch::kCPU), 1e-8, 0));
    return take_device_counts().launches;
  };
  EXPECT_EQ(launches_for(12), launches_for(200));
}

TEST_P(Fitting, ComplexParametersAreFittedByTheirParts) {
  const Tensor goal = torch::view_as_complex(random({3, 2}));
  const FitResult fit =
      least_squares([&](const Tensor& z) { return z * z - goal * goal; }, goal * 1.2);
  EXPECT_TRUE(torch::allclose(torch::view_as_real(fit.x), torch::view_as_real(goal)));
}

TEST_P(Fitting, MinimizeSaysThatItConvergedAndGivesTheInverseHessian) {
  MinimizeOptions options;
  options.upper_bound = torch::tensor({2.0, 2.0, 2.0, 0.5});
  options.covariance = true;
  const Tensor start = parameter();
  const FitResult fit =
      minimize([](const Tensor& p) { return (p.exp() - 2 * p).sum(); }, start, options);
  EXPECT_EQ(fit.status, FitStatus::Converged) << fit.message;
  const Tensor expected = options.upper_bound.to(float64()).clamp_max(std::log(2));
  EXPECT_TRUE(torch::allclose(fit.x, expected, 1e-7));
  EXPECT_TRUE(torch::allclose(fit.covariance, (-expected).exp().diag()));
  EXPECT_TRUE(same_bits(start, parameter()));
  EXPECT_EQ(warnings.count(""), 0);
}

}  // namespace
}  // namespace cacute::testing
