#include "support/helpers.h"

namespace cacute::testing {
namespace {

using torch::optim::OptimizerParamGroup;

/// The `unit_lr` of groups with these rates, of which 0 stands for the constructor's.
std::vector<double> units_for(const CaCuSOAPOptions& defaults, const std::vector<double>& rates) {
  std::vector<OptimizerParamGroup> groups;
  for (const double rate : rates) {
    groups.emplace_back(std::vector{torch::ones({2}).requires_grad_()});
    if (rate > 0) {
      groups.back().set_options(CaCuSOAPOptions(rate).clone());
    }
  }
  const CaCuSOAP optimizer(groups, defaults);
  std::vector<double> units;
  for (const OptimizerParamGroup& group : optimizer.param_groups()) {
    units.push_back(static_cast<const CaCuSOAPOptions&>(group.options()).unit_lr());
  }
  return units;
}

TEST(RatesOfAdamW, BecomeTheUnitAndMultipliersDoNot) {
  using ::testing::ElementsAre;
  const Warnings warnings;
  EXPECT_THAT(units_for({}, {0, 0.1, 0.001}), ElementsAre(0, 0, 0));
  EXPECT_THAT(units_for({0.1}, {0}), ElementsAre(0));
  EXPECT_THAT(units_for({0.01}, {0, 1}), ElementsAre(0, 0));
  EXPECT_THAT(units_for(CaCuSOAPOptions(3e-4).unit_lr(0), {0}), ElementsAre(0));
  EXPECT_EQ(warnings.count(""), 0);
  EXPECT_THAT(units_for({3e-4}, {0, 1e-5}), ElementsAre(3e-4, 3e-4));
  EXPECT_EQ(warnings.count("lr=0.0003 looks like a rate for AdamW"), 1);
  EXPECT_THAT(units_for({}, {1e-4, 1e-3}), ElementsAre(1e-3, 1e-3));
  EXPECT_THAT(units_for({3e-4}, {0, 0.1}), ElementsAre(3e-4, 0));
}

TEST(RatesOfAdamW, NeverGiveMoreThanTheWholeStep) {
  const Warnings warnings;
  const auto trained = [](const std::vector<double>& rates) {
    Tensor x = torch::linspace(0, 0.5, 6, torch::kDouble).requires_grad_();
    CaCuSOAP optimizer({x}, rates[0]);
    for (const double rate : rates) {
      optimizer.param_groups()[0].options().set_lr(rate);
      ordinary_steps(
          optimizer, [&] { return bowl(x); }, 5);
    }
    return x;
  };
  EXPECT_TRUE(same_bits(trained({4e-4, 2e-4}), trained({1, 0.5})));
  // A warm-up to AdamW's rate, and one to a multiplier.
  EXPECT_TRUE(same_bits(trained({1e-4, 4e-3, 1e-3}), trained({1, 1, 0.25})));
  EXPECT_TRUE(same_bits(trained({0.01, 0.2, 1, 0.001}), trained({1, 0.2, 1, 0.001})));
}

}  // namespace
}  // namespace cacute::testing
