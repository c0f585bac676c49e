#include <ATen/Parallel.h>

#include "program/meters/host_memory.h"
#include "support/suites.h"

namespace cacute::testing {
namespace {

using Group = torch::optim::OptimizerParamGroup;

Tensor leaf_like(const Tensor& tensor) {
  return tensor.detach().clone().requires_grad_();
}

TEST_P(EveryAdam, OrdinaryLoopIsLibTorchsAtTheRateThatItReports) {
  // The last shape is shared out among threads.
  at::set_num_threads(3);
  for (const std::vector<std::int64_t>& shape :
       {std::vector<std::int64_t>{1}, {7, 3}, {401, 499}}) {
    const Tensor x = random(shape).requires_grad_();
    const Tensor peer_x = leaf_like(x.cpu());
    const auto optimizer =
        make({x}, {{"beta1", 0.8}, {"beta2", 0.95}, {"eps", 1e-300}, {"weight_decay", 0.1}});
    const auto with_same_options = [](auto options) {
      return options.betas({0.8, 0.95}).eps(0).weight_decay(0.1);
    };
    std::unique_ptr<torch::optim::Optimizer> peer;
    if (method() == "cacuadamw") {
      peer = std::make_unique<torch::optim::AdamW>(std::vector{peer_x},
                                                   with_same_options(torch::optim::AdamWOptions()));
    } else {
      peer = std::make_unique<torch::optim::Adam>(std::vector{peer_x},
                                                  with_same_options(torch::optim::AdamOptions()));
    }
    for (int step = 0; step < 12; ++step) {
      const Tensor gradient = random(shape);
      x.mutable_grad() = gradient.clone();
      peer_x.mutable_grad() = gradient.cpu();
      EXPECT_FALSE(optimizer->step().defined());
      EXPECT_TRUE(same_bits(x.grad(), gradient));
      peer->param_groups()[0].options().set_lr(optimizer->last_step().step_size);
      peer->step();
    }
    EXPECT_TRUE(torch::allclose(x.cpu(), peer_x, 1e-10, 1e-12));
    EXPECT_EQ(optimizer->last_step().curvature_source, CurvatureSource::None);
    EXPECT_EQ(optimizer->last_step().regime, Regime::Gradient);
  }
  at::set_num_threads(1);
  EXPECT_EQ(warnings.count(""), 0);
}

TEST_P(EveryAdam, NonFiniteGradientInOneTensorChangesNothing) {
  const Tensor first = parameter({2, 2}, torch::kFloat);
  const Tensor last = parameter({3}, torch::kFloat);
  const auto optimizer = make({first, last}, {{"weight_decay", 0.1}});
  ordinary_steps(
      *optimizer, [&] { return bowl(first) + bowl(last); }, 3);
  const Snapshot before = optimizer->snapshot();
  const Tensor values = torch::cat({first.flatten(), last});
  for (const double bad : {double{NAN}, -Range::kInfinity}) {
    last.mutable_grad()[2].fill_(bad);
    optimizer->step();
    EXPECT_EQ(optimizer->last_step().status, Status::NonFinite);
  }
  EXPECT_TRUE(same_bits(torch::cat({first.flatten(), last}), values));
  EXPECT_TRUE(same_state(optimizer->snapshot(), before));
}

TEST_P(EveryAdam, HeadThatIsNoLongerUsedStaysAndKeepsItsMoments) {
  for (const bool with_closure : {false, true}) {
    const Tensor a = parameter({2, 2});
    const Tensor b = parameter({2, 2});
    const auto optimizer = make({a, b}, {{"weight_decay", 0.01}});
    const auto train = [&](const Tensor& head) {
      const auto loss = [&] { return bowl(head); };
      with_closure ? void(losses_of(*optimizer, loss, 10)) : ordinary_steps(*optimizer, loss, 10);
    };
    train(a);
    const Tensor trained = a.detach().clone();
    const Tensor mean = optimizer->snapshot().parameters.at(0).tensors.at("exp_avg");
    EXPECT_TRUE(same_bits(b, parameter({2, 2})));
    train(b);
    EXPECT_TRUE(same_bits(a, trained));
    EXPECT_TRUE(same_bits(optimizer->snapshot().parameters.at(0).tensors.at("exp_avg"), mean));
    EXPECT_FALSE(same_bits(b, parameter({2, 2})));
  }
}

TEST_P(EveryAdam, OthersKeepTheirMomentsAsParametersJoinAndLeave) {
  const Overrides overrides{{"eps", 1e-300}};
  const Tensor alone = parameter();
  ordinary_steps(
      *make({alone}, overrides), [&] { return bowl(alone); }, 9);

  const Tensor leaving = parameter({2});
  const Tensor x = parameter();
  const Tensor joining = parameter({3});
  const auto optimizer = make({leaving, x}, overrides);
  const auto loss = [&] { return bowl(leaving) + bowl(x) + bowl(joining); };
  ordinary_steps(*optimizer, loss, 3);
  optimizer->add_param_group(Group({joining}));
  ordinary_steps(*optimizer, loss, 3);
  std::vector<Tensor>& members = optimizer->param_groups()[0].params();
  members.erase(members.begin());
  ordinary_steps(*optimizer, loss, 3);
  EXPECT_TRUE(same_bits(x, alone));
  EXPECT_EQ(optimizer->snapshot().parameters.at(1).numbers.at("step"), 6);
}

TEST_P(EveryAdam, GroupsHaveTheirOwnOptions) {
  const std::vector<Overrides> options{
      {{"beta1", 0.5},
       {"beta2", 0.9},
       {"eps", 1e-300},
       {"scale", 2.0},
       {"warmup_steps", std::int64_t{0}}},
      // The defaults among these must not give way to the first group's.
      {{"beta1", 0.9},
       {"beta2", 0.999},
       {"eps", 1e-200},
       {"scale", 0.2},
       {"warmup_steps", std::int64_t{20}},
       {"weight_decay", 0.2},
       {"lr", 0.5}}};
  const std::vector<Tensor> both{parameter(), parameter()};
  const auto optimizer = find_method(method()).make(
      {group(both[0], options[0]), group(both[1], options[1])}, *options_for(method()));
  ordinary_steps(
      *optimizer, [&] { return bowl(both[0]) + bowl(both[1]); }, 8);
  for (std::size_t i = 0; i < 2; ++i) {
    const Tensor alone = parameter();
    ordinary_steps(
        *make({alone}, options[i]), [&] { return bowl(alone); }, 8);
    EXPECT_TRUE(torch::allclose(both[i].cpu(), alone.cpu(), 1e-12, 0)) << i;
  }
}

TEST_P(EveryAdam, SmallUpdatesOfNarrowWeightsAddUp) {
  for (const torch::Dtype type : {torch::kBFloat16, torch::kHalf}) {
    const Tensor x = torch::ones({3}, torch::device(device()).dtype(type)).requires_grad_();
    x.mutable_grad() = torch::ones_like(x);
    const auto optimizer = make({x});
    double moved = 0;
    for (int step = 0; step < 500; ++step) {
      // Each step is about 1e-4, and the numbers below 1 are 4e-3 or 5e-4 apart.
      optimizer->step();
      const double last = optimizer->last_step().step_size;
      auto& options = optimizer->param_groups()[0].options();
      options.set_lr(options.get_lr() * 1e-4 / last);
      EXPECT_LT(last, 2.4e-4);
      moved += last;
    }
    EXPECT_GT(moved, 0.04);
    EXPECT_TRUE(same_bits(x, torch::full_like(x, 1 - moved)));
  }
}

TEST_P(EveryAdam, StateFollowsAParameterThatIsConvertedOrHasGaps) {
  const Tensor plain = parameter({2, 3});
  ordinary_steps(
      *make({plain}), [&] { return bowl(plain); }, 6);

  const Tensor x = parameter({2, 3}, torch::kFloat);
  const auto optimizer = make({x});
  ordinary_steps(
      *optimizer, [&] { return bowl(x); }, 3);
  const Tensor block = torch::zeros({2, 3, 2}, float64());
  x.mutable_grad().reset();
  x.set_data(block.select(2, 0).copy_(x.detach()));
  ordinary_steps(
      *optimizer, [&] { return bowl(x); }, 3);
  EXPECT_TRUE(torch::allclose(x.cpu(), plain.cpu(), 1e-5, 1e-7));
  EXPECT_FALSE(block.select(2, 1).any().item<bool>());
}

TEST_P(EveryAdam, StepWithNoGradientsIsIdle) {
  const auto optimizer = make({parameter()});
  optimizer->step();
  EXPECT_EQ(optimizer->last_step().status, Status::Idle);
  EXPECT_TRUE(optimizer->state().empty());
  EXPECT_EQ(warnings.count(""), 0);
}

TEST(CaCuAdamW, TakesAGradientThatWasSetByHandAndInvalidatesOldGraphs) {
  const Tensor master = torch::ones({2});
  const Tensor x = torch::ones({2}, torch::requires_grad());
  const Tensor stale = x.square().sum();
  master.mutable_grad() = torch::ones({2});
  x.mutable_grad() = torch::ones({2});
  CaCuAdamW({master, x}).step();
  EXPECT_LT(master[0].item<double>(), 1);
  EXPECT_THAT(error_of([&] { stale.backward(); }), HasSubstr("inplace operation"));
}

TEST(CaCuAdamW, DecaysUnderAZeroGradient) {
  const Tensor x = torch::ones({2}, torch::kDouble).requires_grad_();
  x.mutable_grad() = torch::zeros_like(x);
  CaCuAdamW optimizer({x}, CaCuAdamWOptions().weight_decay(0.5));
  optimizer.step();
  EXPECT_GT(optimizer.last_step().step_size, 0);
  EXPECT_DOUBLE_EQ(x[0].item<double>(), 1 - 0.5 * optimizer.last_step().step_size);
}

TEST(CaCuAdamW, GivesTheSameBitsOnAnyNumberOfThreads) {
  const auto result_on = [](int threads) {
    torch::manual_seed(0);
    const Tensor x = torch::randn({300, 1001}).requires_grad_();
    const Tensor gradients = torch::randn({3, 300, 1001});
    CaCuAdamW optimizer({x});
    at::set_num_threads(threads);
    for (const Tensor& gradient : gradients.unbind()) {
      x.mutable_grad() = gradient;
      optimizer.step();
    }
    at::set_num_threads(1);
    return x.detach();
  };
  EXPECT_TRUE(same_bits(result_on(1), result_on(3)));
}

TEST(CaCuAdamW, HoldsTwoCopiesOfTheParameters) {
  constexpr std::int64_t kLayers = 12;
  constexpr std::int64_t kWidth = 128;
  // The parameters themselves are one copy, and their gradients another.
  const auto peak_in_copies = [&](bool with_closure) {
    const cli::HostMemoryMeter meter;
    torch::nn::Sequential model;
    for (std::int64_t layer = 0; layer < kLayers; ++layer) {
      model->push_back(torch::nn::Linear(kWidth, kWidth));
    }
    CaCuAdamW optimizer(model->parameters());
    const auto loss = [&] { return model->forward(torch::ones({1, kWidth})).square().sum(); };
    with_closure ? void(losses_of(optimizer, loss, 4)) : ordinary_steps(optimizer, loss, 4);
    return static_cast<double>(meter.peak_bytes()) / (4 * kLayers * kWidth * (kWidth + 1));
  };
  EXPECT_LT(peak_in_copies(false), 4.1);
  EXPECT_LT(peak_in_copies(true), 4.2);
}

TEST_P(Averaging, CallsAClosureOnceUnlessItMustStayFinite) {
  for (const bool stay_finite : {false, true}) {
    const Tensor x = parameter({2, 3});
    int calls = 0;
    const auto optimizer = make({x}, {{"stay_finite", stay_finite}});
    losses_of(
        *optimizer,
        [&] {
          ++calls;
          return bowl(x);
        },
        60);
    EXPECT_EQ(calls, stay_finite ? 120 : 60);
    EXPECT_EQ(optimizer->last_step().evaluations.curvature, 0);
  }
}

TEST_P(Averaging, AnInfiniteEntryStaysInEveryDtype) {
  for (const torch::Dtype type : {torch::kFloat, torch::kBFloat16, torch::kHalf}) {
    const Tensor x = parameter({4}, type);
    x.detach()[1].fill_(-Range::kInfinity);
    x.mutable_grad() = torch::ones_like(x);
    const auto optimizer = make({x}, {{"averaging", true}});
    for (int step = 0; step < 6; ++step) {
      optimizer->step();
    }
    EXPECT_EQ(x[1].item<double>(), -Range::kInfinity) << type;
    EXPECT_LT(x[0].item<double>(), 0) << type;
  }
}

TEST(CaCuAdamW, ARemovedOptionSaysWhatToWrite) {
  EXPECT_THAT(error_of([] { CaCuAdamWOptions().set("cubic_coefficient", 4.0); }),
              AllOf(HasSubstr("was removed"), HasSubstr("set scale to 20 / sqrt")));
  EXPECT_THAT(error_of([] { CaCuSOAPOptions().set("overshoot", 4.0); }), HasSubstr("Leave it out"));
}

TEST_P(EveryAdam, ReportsEachGroupsMeanStepSizeWhateverBecomesOfTheStep) {
  const std::vector<Tensor> x{parameter({3, 4}), parameter({5}), parameter({2}), parameter({2})};
  const auto group = [&](const std::vector<Tensor>& members, double lr) {
    return Group(members,
                 options_for(method(), {{"lr", lr}, {"weight_decay", 0.0}, {"eps", 1e-300}}));
  };
  const MethodEntry& entry = find_method(method());
  const auto optimizer = entry.make({group({x[0], x[1]}, 1), group({x[2]}, 0.5), group({x[3]}, 0)},
                                    *entry.make_options());
  std::vector<Tensor> starts;
  for (const Tensor& one : x) {
    starts.push_back(one.detach().clone());
    one.mutable_grad() = torch::ones_like(one);
  }
  optimizer->step();
  // Adam's first step moves each entry by its rate.
  const auto moved = [&](std::size_t i) { return (starts[i] - x[i]).sum().item<double>(); };
  EXPECT_TRUE(all_near(optimizer->last_step().effective_rates,
                       {(moved(0) + moved(1)) / 17, moved(2) / 2, 0}, 1e-7));
  EXPECT_GT(moved(2), 1e-5);

  x[0].mutable_grad().fill_(NAN);
  optimizer->step();
  EXPECT_THAT(optimizer->last_step().effective_rates, ::testing::ElementsAre(0, 0, 0));
}

TEST(CaCuAdam, DirectionIsAdams) {
  const Tensor x = torch::linspace(-1, 0.5, 5, torch::kDouble).requires_grad_();
  const Tensor adam_x = leaf_like(x);
  CaCuAdam optimizer({x}, CaCuAdamOptions().eps(1e-14).beta2(0.999));
  torch::optim::Adam adam({adam_x}, torch::optim::AdamOptions().eps(0));
  for (int step = 0; step < 50; ++step) {
    optimizer.step([&] { return bowl(x); });
    adam.param_groups()[0].options().set_lr(optimizer.last_step().step_size);
    ordinary_steps(
        adam, [&] { return bowl(adam_x); }, 1);
  }
  EXPECT_TRUE(torch::allclose(x, adam_x, 1e-10, 1e-12));
}

TEST(CaCuAdam, BetasAreBeta1AndBeta2) {
  const CaCuAdamOptions options = CaCuAdamOptions().betas({0.5, 0.75}).beta2(0.8);
  EXPECT_EQ(options.beta1(), 0.5);
  EXPECT_EQ(options.betas(), std::make_tuple(0.5, 0.8));
}

TEST(CaCuAdam, GroupInheritsFromTheFirstWhereCaCuAdamWsDoesNot) {
  const auto second_beta1 = [](const std::string& method) {
    const MethodEntry& entry = find_method(method);
    const std::vector<Tensor> x{torch::ones({1}, torch::requires_grad())};
    const auto optimizer = entry.make({Group(x, options_for(method, {{"beta1", 0.5}})),
                                       Group({leaf_like(x[0])}, entry.make_options())},
                                      *entry.make_options());
    return std::get<double>(optimizer->snapshot().groups[1].options.at("beta1"));
  };
  EXPECT_EQ(second_beta1("cacuadam"), 0.5);
  EXPECT_EQ(second_beta1("cacuadamw"), 0.9);
}

}  // namespace
}  // namespace cacute::testing
