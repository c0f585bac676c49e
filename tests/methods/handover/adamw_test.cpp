#include <sstream>

#include "support/suites.h"

namespace cacute::testing {
namespace {

template <typename Saved, typename Loaded>
void through_archive(const Saved& from, Loaded& to) {
  std::stringstream stream;
  torch::save(from, stream);
  torch::load(to, stream);
}

/// LibTorch cannot save an AdamW from the stand-in device, so the first run is on the CPU.
Tensor twin_of(const Tensor& parameter, torch::Device device = torch::kCPU) {
  return parameter.detach().to(device).clone().requires_grad_();
}

/// With one group for each tensor.
torch::optim::AdamW adamw_over(const std::vector<Tensor>& parameters, double lr) {
  std::vector<torch::optim::OptimizerParamGroup> groups;
  groups.reserve(parameters.size());
  for (const Tensor& one : parameters) {
    groups.emplace_back(std::vector<Tensor>{one});
  }
  return torch::optim::AdamW(groups, torch::optim::AdamWOptions(lr).weight_decay(0));
}

TEST_P(EveryAdam, NextStepFromAdamWsArchiveIsAdamWs) {
  const Tensor theirs = twin_of(parameter({3, 4}));
  auto adamw = adamw_over({theirs, twin_of(parameter())}, 2e-3);
  ordinary_steps(
      adamw, [&] { return bowl(theirs); }, 40);
  const Tensor ours = twin_of(theirs, device());
  const auto optimizer = make({ours});
  optimizer->add_param_group(group(parameter(), {}));
  through_archive(adamw, *optimizer);
  EXPECT_EQ(optimizer->param_groups()[1].options().get_lr(), 2e-3);

  const Tensor start = twin_of(theirs);
  ordinary_steps(
      adamw, [&] { return bowl(theirs); }, 1);
  ordinary_steps(
      *optimizer, [&] { return bowl(ours); }, 1);
  EXPECT_LT((ours.cpu() - theirs).norm().item<double>(),
            0.01 * (theirs - start).norm().item<double>());
}

TEST_P(Averaging, RunGoesFromAdamWAndBackWithoutAJump) {
  const Tensor theirs = twin_of(parameter({3, 4}));
  auto adamw = adamw_over({theirs}, 2e-3);
  ordinary_steps(
      adamw, [&] { return bowl(theirs); }, 40);
  const Tensor x = twin_of(theirs, device());
  const Closure loss = [&] { return bowl(x); };
  const auto never_rises = [&](torch::optim::Optimizer& optimizer, int steps) {
    const auto before = loss().item<double>();
    for (int step = 0; step < steps; ++step) {
      ordinary_steps(optimizer, loss, 1);
      EXPECT_LT(loss().item<double>(), before);
    }
  };
  const auto optimizer = make({x}, {{"averaging", true}});
  through_archive(adamw, *optimizer);
  // A few steps later it swings past the optimum, and would hand over a momentum that leads uphill.
  never_rises(*optimizer, 20);

  optimizer->eval();
  auto successor = adamw_over({x}, 1);
  hand_over(*optimizer, successor);
  never_rises(successor, 30);
  ASSERT_EQ(successor.state().size(), 1);
  EXPECT_EQ(static_cast<torch::optim::AdamWParamState&>(*successor.state().begin()->second).step(),
            90);
}

TEST(Handover, AdamsArchiveLoadsAndWhatDoesNotFitChangesNothing) {
  const Tensor x = torch::zeros({2, 3}).requires_grad_();
  const Tensor other = torch::zeros({3}).requires_grad_();
  CaCuAdam optimizer({x});
  ordinary_steps(
      optimizer, [&] { return bowl(x); }, 3);
  const Snapshot before = optimizer.snapshot();

  torch::optim::Adam amsgrad({x}, torch::optim::AdamOptions().amsgrad(true));
  EXPECT_THAT(error_of([&] { through_archive(amsgrad, optimizer); }), HasSubstr("amsgrad"));
  auto misshapen = adamw_over({other}, 1e-3);
  ordinary_steps(
      misshapen, [&] { return bowl(other); }, 1);
  EXPECT_THAT(error_of([&] { through_archive(misshapen, optimizer); }), HasSubstr("exp_avg"));
  const torch::optim::SGD sgd({x}, 0.1);
  EXPECT_THAT(error_of([&] { through_archive(sgd, optimizer); }), HasSubstr("not saved by"));
  EXPECT_TRUE(same_state(optimizer.snapshot(), before));

  EXPECT_THAT(error_of([&] { hand_over(optimizer, misshapen); }), HasSubstr("the same groups"));
  EXPECT_THAT(error_of([&] { hand_over(CaCuSGD({other}), misshapen); }), HasSubstr("no moments"));
  EXPECT_THAT(error_of([&] {
                hand_over(CaCuAdamW({other}, CaCuAdamWOptions().maximize(true)), misshapen);
              }),
              HasSubstr("cannot maximize"));
  EXPECT_EQ(misshapen.param_groups()[0].options().get_lr(), 1e-3);

  const torch::optim::Adam adam({x}, torch::optim::AdamOptions(0.02).weight_decay(0.5));
  through_archive(adam, optimizer);
  const auto& options = static_cast<CaCuAdamOptions&>(optimizer.param_groups()[0].options());
  EXPECT_EQ(std::pair(options.unit_lr(), options.weight_decay()), std::pair(0.02, 0.5));
}

TEST(UnitLr, IsTheDefaultOfLrInEveryGroup) {
  CaCuSOAP optimizer({torch::zeros({2}).requires_grad_()}, CaCuSOAPOptions().unit_lr(3e-4));
  optimizer.add_param_group({{torch::zeros({2}).requires_grad_()}});
  optimizer.add_param_group(
      {{torch::zeros({2}).requires_grad_()}, std::make_unique<CaCuSOAPOptions>(1e-4)});
  std::vector<double> rates;
  for (const auto& group : optimizer.param_groups()) {
    EXPECT_EQ(static_cast<const CaCuSOAPOptions&>(group.options()).unit_lr(), 3e-4);
    rates.push_back(group.options().get_lr());
  }
  EXPECT_THAT(rates, ::testing::ElementsAre(3e-4, 3e-4, 1e-4));
}

TEST_P(EveryMethod, RateThatAScheduleTakesBelowZeroCountsAsZero) {
  const Tensor x = parameter();
  const auto optimizer = make({x});
  optimizer->param_groups()[0].options().set_lr(-0.024);
  optimizer->restore(optimizer->snapshot());
  optimizer->step([&] { return bowl(x); });
  EXPECT_TRUE(same_bits(x, parameter()));
}

TEST_P(Averaging, MaximizingIsMinimisingTheNegative) {
  const Tensor falling = parameter({3, 4});
  const Tensor climbing = parameter({3, 4});
  losses_of(
      *make({falling}), [&] { return bowl(falling); }, 12);
  losses_of(
      *make({climbing}, {{"maximize", true}}), [&] { return -bowl(climbing); }, 12);
  EXPECT_TRUE(torch::allclose(climbing.cpu(), falling.cpu()));
}

}  // namespace
}  // namespace cacute::testing
