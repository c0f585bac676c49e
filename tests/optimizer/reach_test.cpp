#include "support/suites.h"

namespace cacute::testing {
namespace {

/// How far the first step's first trial goes, on a loss that is steep and nearly straight at 0.
double first_leap(const std::string& method, const Overrides& overrides) {
  const Tensor x = torch::zeros({2}, torch::kDouble).requires_grad_();
  double leap = 0;
  make_optimizer(method, {x}, overrides)->step([&] {
    leap = leap > 0.01 ? leap : x.norm().item<double>();
    return 1e6 * ((x - 1000).square() + 1).sqrt().sum();
  });
  return leap;
}

TEST(Reach, KeepsAFirstTrialNearTheParameters) {
  for (const std::string& method : method_names()) {
    if (is_monotone(method) || has_option(method, "reach")) {
      EXPECT_LE(first_leap(method, {}), 3.001) << method;
      EXPECT_NEAR(first_leap(method, {{"reach", 0.5}}), 0.375, 0.126) << method;
      EXPECT_GT(first_leap(method, {{"reach", 0.0}}), 100) << method;
    }
  }
}

TEST(Reach, IsOffOnceThePapersCoefficientIsGiven) {
  for (const char* method : {"cacuadgd", "cacuadan", "cacuadan+"}) {
    EXPECT_GT(first_leap(method, {{"cubic_coefficient", 1.0}}), 100) << method;
    EXPECT_LE(first_leap(method, {{"cubic_coefficient", 1.0}, {"reach", 3.0}}), 3.001) << method;
  }
}

}  // namespace
}  // namespace cacute::testing
