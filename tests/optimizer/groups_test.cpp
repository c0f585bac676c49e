#include "support/suites.h"

namespace cacute::testing {
namespace {

using Group = torch::optim::OptimizerParamGroup;

TEST(Optimizer, GoesOnAfterItIsMoved) {
  const Tensor x = torch::zeros(3, torch::kDouble).requires_grad_();
  const Tensor twin = torch::zeros(3, torch::kDouble).requires_grad_();
  auto first = std::make_unique<CaCuAdGD>(std::vector<Tensor>{x});
  CaCuAdGD unmoved(std::vector<Tensor>{twin});
  first->step([&] { return bowl(x); });
  CaCuAdGD second(std::move(*first));
  first.reset();
  second.step([&] { return bowl(x); });
  losses_of(
      unmoved, [&] { return bowl(twin); }, 2);
  EXPECT_TRUE(same_bits(x, twin));
}

TEST_P(EveryMethod, ZeroLearningRateFreezesAGroup) {
  const Tensor plain = parameter();
  const Tensor x = parameter();
  const Tensor frozen = parameter({2});
  const Overrides overrides{{"eps", 1e-14}};
  const auto optimizer = find_method(method()).make(
      {group(x, overrides), group(frozen, {{"lr", 0.0}, {"weight_decay", 0.0}})},
      *options_for(method()));
  const Tensor constant = frozen.detach().clone();
  EXPECT_TRUE(
      all_near(losses_of(
                   *optimizer, [&] { return bowl(x + frozen.sum()) + 1; }, 5),
               losses_of(
                   *make({plain}, overrides), [&] { return bowl(plain + constant.sum()) + 1; }, 5),
               1e-7));
  EXPECT_TRUE(same_bits(frozen, constant));
}

TEST_P(EveryMethod, WarmUpThatStartsAtZeroIsIdleAndHasNotConverged) {
  const Tensor x = parameter();
  const Tensor plain = parameter();
  const auto closure = [&] { return bowl(x); };
  const auto optimizer = make({x}, {{"lr", 0.0}});
  optimizer->step(closure);
  EXPECT_EQ(optimizer->last_step().status, Status::Idle);
  EXPECT_NEAR(optimizer->last_step().gradient_norm, x.grad().norm().item<double>(), 1e-12);
  EXPECT_GT(optimizer->last_step().gradient_norm, 1);

  optimizer->param_groups()[0].options().set_lr(0.1);
  optimizer->step(closure);
  make({plain}, {{"lr", 0.1}})->step([&] { return bowl(plain); });
  EXPECT_TRUE(same_bits(x, plain));
  EXPECT_EQ(warnings.count(""), 0);
}

TEST_P(EveryMethod, LearningRateScalesEachGroupsStep) {
  const Tensor fast = parameter();
  const Tensor slow = parameter();
  // With so low a coefficient, CaCuSGD is in the regime where its rate counts.
  const Overrides shared = method() == "cacusgd" ? Overrides{{"cubic_coefficient", 1e-3}}
                                                 : Overrides{{"max_iter", std::int64_t{1}}};
  const auto optimizer = find_method(method()).make(
      {group(fast, {{"lr", 0.4}}), group(slow, {{"lr", 0.1}})}, *options_for(method(), shared));
  for (auto& member : optimizer->param_groups()) {
    for (const auto& [name, value] : shared) {
      if (has_option(method(), name)) {
        dynamic_cast<OptionSet&>(member.options()).set(name, value);
      }
    }
  }
  const auto closure = [&] { return bowl(fast) + bowl(slow); };
  optimizer->step(closure);
  EXPECT_TRUE(torch::allclose((fast - parameter()).cpu(), 4 * (slow - parameter()).cpu(), 1e-6, 0));
  EXPECT_FALSE(same_bits(slow, parameter()));
  EXPECT_TRUE(trains(*optimizer, closure, 0.2));
}

TEST_P(EveryMethod, StepLrDrivesTheRate) {
  const Tensor by_hand = parameter();
  const Tensor x = parameter();
  const auto manual = make({by_hand});
  const auto optimizer = make({x});
  torch::optim::StepLR scheduler(*optimizer, /*step_size=*/1, /*gamma=*/0.5);
  for (int step = 0; step < 4; ++step) {
    manual->param_groups()[0].options().set_lr(optimizer->param_groups()[0].options().get_lr());
    manual->step([&] { return bowl(by_hand); });
    optimizer->step([&] { return bowl(x); });
    scheduler.step();
  }
  EXPECT_LE(optimizer->param_groups()[0].options().get_lr(), options_for(method())->get_lr() / 8);
  EXPECT_TRUE(same_bits(x, by_hand));
}

TEST_P(EveryMethod, WeightDecayIsATermOfTheLoss) {
  if (method() == "cacuadamw" || method() == "cacusoap") {
    GTEST_SKIP() << "its decay is decoupled";
  }
  const Tensor x = parameter();
  const Tensor undecayed = parameter({2});
  const auto optimizer = find_method(method()).make(
      {group(x, {{"weight_decay", 0.3}}), group(undecayed, {})}, *options_for(method()));
  std::vector<double> seen(4);
  for (double& loss : seen) {
    optimizer->step([&] { return bowl(x) + bowl(undecayed); });
    loss = optimizer->last_step().loss;
  }
  const Tensor a = parameter();
  const Tensor b = parameter({2});
  EXPECT_TRUE(
      all_near(seen,
               losses_of(
                   *make({a, b}), [&] { return bowl(a) + bowl(b) + 0.15 * a.square().sum(); }, 4),
               1e-8));
}

TEST(Options, BadValueIsRefusedByNameValueAndRange) {
  const std::vector<Tensor> x{torch::ones({1}, torch::requires_grad())};
  EXPECT_THAT(error_of([&] { const CaCuAdGD optimizer(x, CaCuAdGDOptions().alpha(1.5)); }),
              HasSubstr("CaCuAdGD: alpha must be in (0, 1), got 1.5"));
  EXPECT_THAT(error_of([&] { const CaCuSGD optimizer(x, CaCuSGDOptions(-1)); }),
              HasSubstr("CaCuSGD: lr must be in [0, inf), got -1"));
  EXPECT_THAT(error_of([&] {
                const CaCuAdam optimizer(x, CaCuAdamOptions().weight_decay(NAN).beta1(0.5));
              }),
              HasSubstr("weight_decay must be in [0, inf), got nan"));
  EXPECT_THAT(error_of([&] { const CaCuN optimizer(x); }),
              HasSubstr("cubic_coefficient is required"));
  EXPECT_THAT(error_of([&] { const CaCuAdaN optimizer(x, CaCuAdaNOptions().solver("sparse")); }),
              HasSubstr("solver must be one of auto|dense|matrix-free, got sparse"));
  EXPECT_THAT(error_of([] { CaCuAdGDOptions().set("alfa", 0.5); }),
              AllOf(HasSubstr("'alfa'"), HasSubstr("alpha")));
  EXPECT_THAT(error_of([] { CaCuAdGDOptions().set("max_trials", 0.5); }),
              HasSubstr("a whole number, got 0.5"));
}

TEST(Options, AddedGroupKeepsItsOptionsOrIsRefused) {
  CaCuAdGD optimizer({torch::ones({1}, torch::requires_grad())});
  const std::vector<Tensor> more{torch::ones({1}, torch::requires_grad())};
  EXPECT_THAT(error_of([&] {
                optimizer.add_param_group({more, CaCuAdGDOptions(-1).copy()});
              }),
              HasSubstr("lr must be"));
  optimizer.add_param_group({more, CaCuAdGDOptions(0.25).copy()});
  ASSERT_EQ(optimizer.param_groups().size(), 2U);
  EXPECT_EQ(optimizer.param_groups()[1].options().get_lr(), 0.25);
}

TEST(Options, GroupsInheritSharedOptionsAndMayNotDisagree) {
  const auto group_with = [](const auto& options) {
    return Group({torch::ones({1}, torch::requires_grad())}, options.copy());
  };
  const CaCuN inheriting({group_with(CaCuNOptions(0.5))}, CaCuNOptions().cubic_coefficient(3));
  const auto& options = dynamic_cast<const CaCuNOptions&>(inheriting.param_groups()[0].options());
  EXPECT_EQ(options.cubic_coefficient(), 3);
  EXPECT_EQ(options.lr(), 0.5);
  EXPECT_THAT(error_of([&] {
                const CaCuAdGD optimizer({group_with(CaCuAdGDOptions().alpha(0.2)),
                                          group_with(CaCuAdGDOptions().alpha(0.3))});
              }),
              HasSubstr("alpha must be the same in every group"));
  EXPECT_THAT(error_of([&] { const CaCuAdGD optimizer({group_with(CaCuSGDOptions())}); }),
              HasSubstr("give it CaCuAdGDOptions"));
}

}  // namespace
}  // namespace cacute::testing
