#include "search/cubic_model.h"

#include <gtest/gtest.h>

#include <cmath>
#include <random>

namespace cacute::testing {
namespace {

using detail::TrialResult;

TEST(CubicModel, MinimiserIsStationaryAndFitRecoversTheCoefficient) {
  std::mt19937 random(0);
  std::uniform_real_distribution<double> exponent(-3, 3);
  for (int draw = 0; draw < 1000; ++draw) {
    const detail::CubicModel model{std::exp(exponent(random)),
                                   std::exp(exponent(random)) * (draw % 2 == 0 ? 1 : -1)};
    const double coefficient = std::exp(exponent(random));
    const double r = model.minimiser(coefficient);
    EXPECT_NEAR(model.curvature * r + coefficient * r * r, model.slope,
                1e-9 * model.slope * (1 + r * r));
    EXPECT_NEAR(model.fit(1, model.change(1, coefficient)), coefficient, 1e-10);
  }
  EXPECT_TRUE(std::isinf(detail::CubicModel{1, 0}.minimiser(0)));
  EXPECT_TRUE(std::isinf(detail::CubicModel{1, 1}.minimiser(-1)));
}

TEST(CubicModel, RoundingIsNoFailureButALossMustFall) {
  detail::DecreaseTest test(1, 1e-7);
  EXPECT_EQ(test.judge(1 - 1e-7, 3e-7, 1e-6), TrialResult::Pass);
  EXPECT_EQ(test.judge(0.99, 0.1, 1), TrialResult::Fail);
  EXPECT_EQ(test.judge(-INFINITY, 0.1, 1), TrialResult::Fail);
  EXPECT_EQ(test.judge(NAN, 0.1, 1), TrialResult::Fail);
  EXPECT_EQ(test.judge(1, 0, 1e-9), TrialResult::TooShort);
}

TEST(CubicModel, SearchIsBoundedAndRecoversFromACoefficientTooLarge) {
  int trials = 0;
  EXPECT_FALSE(
      detail::search_coefficient(1, 7, [&](double) { return ++trials, TrialResult::Fail; }));
  EXPECT_EQ(trials, 7);
  EXPECT_EQ(detail::search_coefficient(
                1, 9, [](double h) { return h > 5 ? TrialResult::Pass : TrialResult::Fail; }),
            8);
  EXPECT_EQ(detail::search_coefficient(
                256, 9, [](double h) { return h > 5 ? TrialResult::TooShort : TrialResult::Pass; }),
            1);
}

}  // namespace
}  // namespace cacute::testing
