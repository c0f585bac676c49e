#include <cmath>

#include "inference/crossing.h"
#include "inference/several_starts.h"
#include "support/suites.h"

namespace cacute::testing {
namespace {

using ::testing::HasSubstr;

/// Treloar's rates of an enzyme under puromycin, from Bates and Watts (1988).
struct Puromycin {
  explicit Puromycin(const torch::TensorOptions& options)
      : concentration(torch::tensor({2, 2, 6, 6, 11, 11, 22, 22, 56, 56, 110, 110}).to(options) /
                      100),
        rate(torch::tensor({76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200}).to(options)) {
  }

  static Tensor curve(const Tensor& p, const Tensor& at) { return p[0] * at / (p[1] + at); }

  Tensor concentration;
  Tensor rate;
};

// The figures are those of R's nls and confint.
TEST_P(Fitting, AResultHasAReportIntervalsAndABand) {
  const Puromycin data(float64());
  LeastSquaresOptions options;
  options.names = {"top", "half"};
  const FitResult fit = least_squares(
      [&](const Tensor& p) { return Puromycin::curve(p, data.concentration) - data.rate; },
      torch::ones({2}, float64()), options);
  EXPECT_THAT(to_string(fit), HasSubstr("  top  = 212.7 ± 6.9\n  half = 0.0641 ± 0.0083\n"));
  EXPECT_THAT(to_string(fit), HasSubstr("χ² = 1195.4 with 10 degrees of freedom"));
  EXPECT_THAT(to_string(fit), HasSubstr("+0.765  top and half"));

  const Interval top = fit.interval("top");
  EXPECT_NEAR(top.lower, 197.30, 0.01);
  EXPECT_NEAR(top.upper, 229.29, 0.01);
  EXPECT_EQ(top.upper_end, IntervalEnd::Closed);
  EXPECT_NEAR(fit.interval(1).upper, 0.08616, 1e-5);
  EXPECT_THROW(fit.interval("bottom"), c10::ValueError);

  // At 0 the curve is 0, and far out it is its top.
  const Tensor ends = torch::tensor({0.0, 1e9}, torch::kDouble).to(device());
  const Band band = fit.band([&](const Tensor& p) { return Puromycin::curve(p, ends); });
  const Tensor half_width = ((band.upper - band.lower) / 2).cpu();
  EXPECT_EQ(half_width[0].item<double>(), 0);
  EXPECT_NEAR(half_width[1].item<double>(), 2.228139 * 6.94716, 1e-3);
}

TEST_P(Fitting, AMeanOfCountsHasItsClosedForms) {
  const Tensor counts = torch::tensor({{0, 3, 0, 1}, {90, 110, 100, 100}}).to(float64());
  LeastSquaresOptions options;
  options.loss = "poisson";
  options.counts = counts;
  options.ftol = 0;
  const BatchFunction mean = [](const Tensor& p, const std::vector<Tensor>& /*args*/) {
    return p.exp().expand({-1, 4});
  };
  const BatchResult fits = batched_least_squares(mean, torch::ones({2, 1}, float64()), {}, options);
  EXPECT_TRUE(torch::allclose(fits.x.exp(), counts.mean(1, true)));
  EXPECT_TRUE(torch::allclose(fits.standard_errors, counts.sum(1, true).rsqrt(), 1e-3));
  // The first fit has four counts, and ends at x = 0.
  const Interval first = fits.interval(0)[0];
  for (const double end : {first.lower, first.upper}) {
    EXPECT_NEAR(4 * (std::expm1(end) - end), 3.841459 / 2, 1e-4);
  }
  options.counts = -counts;
  EXPECT_THROW(batched_least_squares(mean, fits.x, {}, options), c10::ValueError);
}

TEST_P(Fitting, TheGradientOfALinearFitIsThePseudoInverse) {
  const Tensor a = random({7, 3});
  const Tensor b = random({7}).requires_grad_();
  const FitResult fit =
      least_squares([&](const Tensor& p) { return a.mv(p) - b; }, torch::zeros({3}, float64()));
  fit.x[1].backward();
  EXPECT_TRUE(torch::allclose(b.grad().cpu(), a.cpu().pinverse()[1]));
}

TEST_P(Fitting, SeveralStartsGiveTheSameAloneAndAsABatch) {
  const Tensor t = torch::linspace(0, 4, 30, torch::kDouble).to(device());
  const Tensor y = (7.3 * t).sin() + 0.1 * random({30});
  const FitFunction residuals = [&](const Tensor& p) { return (p * t).sin() - y; };
  LeastSquaresOptions options;
  options.lower_bound = torch::tensor(0.5);
  options.upper_bound = torch::tensor(12.0);
  options.starts = 16;
  const FitResult in_turn = least_squares(residuals, torch::ones({1}, float64()), options);
  options.of_all_starts = [&](const Tensor& p, const std::vector<Tensor>& /*args*/) {
    return residuals(p);
  };
  const FitResult together = least_squares(residuals, torch::ones({1}, float64()), options);
  EXPECT_NEAR(in_turn.x.item<double>(), 7.3, 0.05);
  EXPECT_TRUE(torch::allclose(in_turn.x, together.x));
  EXPECT_EQ(in_turn.agreeing_starts, together.agreeing_starts);
}

TEST(DrawnStarts, DifferAndStayWithinRandomBounds) {
  torch::manual_seed(0);
  const Tensor first = torch::randn({3, 40}, torch::kDouble) * torch::randint(2, {3, 40});
  const auto room = [&] {
    return (5 * torch::randn_like(first))
        .exp()
        .masked_fill(torch::rand_like(first) < 0.4, INFINITY);
  };
  const detail::Limits limits{first - room(), first + room()};
  const Tensor starts = detail::drawn_starts(first, limits, 9, 1);
  EXPECT_TRUE(starts[0].equal(first));
  EXPECT_TRUE((starts.ge(limits.lower) & starts.le(limits.upper)).all().item<bool>());
  EXPECT_TRUE(std::get<0>(starts.sort(0)).diff(1, 0).gt(0).all().item<bool>());
}

TEST(Crossing, FindsWhereAnyPowerReachesOneFromAnyFirstGuess) {
  for (const double power : {0.3, 1.0, 4.0}) {
    for (const double first : {1e-3, 2.0, 1e3}) {
      detail::Crossing crossing(first, INFINITY, 1, 1e6);
      int trials = 0;
      for (; !crossing.end(); ++trials) {
        crossing.note(std::pow(crossing.distance() / 3, power));
      }
      EXPECT_EQ(crossing.end(), IntervalEnd::Closed);
      EXPECT_NEAR(crossing.distance(), 3, 2e-4);
      EXPECT_LT(trials, 35) << power << " " << first;
    }
  }
}

}  // namespace
}  // namespace cacute::testing
