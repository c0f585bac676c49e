#include <sstream>

#include "methods/step_size/guess.h"
#include "support/suites.h"

namespace cacute::testing {
namespace {

const Overrides& averaged() {
  static const Overrides options{{"averaging", true}};
  return options;
}

/// Gradients of a bowl, with a noise that depends on the step alone.
void noisy_steps(Optimizer& optimizer, const Tensor& x, int first, int last) {
  for (int step = first; step < last; ++step) {
    torch::manual_seed(step);
    const Tensor noise = torch::randn(x.sizes()).to(x.options());
    x.mutable_grad() = x.detach() - 1 + noise;
    optimizer.step();
  }
}

Tensor copy_of(const Tensor& x) {
  return x.detach().clone();
}

TEST_P(Averaging, FollowsScheduleFreesThreeSequences) {
  const Tensor x = parameter({5});
  const double decay = method() == "cacuadam" ? 0 : 0.1;
  // The direction is then the gradient's sign.
  const auto optimizer = make({x}, {{"averaging", true},
                                    {"beta1", 0.0},
                                    {"beta2", 0.0},
                                    {"eps", 1e-100},
                                    {"weight_decay", decay}});
  Tensor fast = copy_of(x);
  Tensor average = copy_of(x);
  Tensor held = copy_of(x);
  double total = 0;
  for (int step = 1; step <= 40; ++step) {
    const double lr = step < 20 ? 1 : 0.5;
    optimizer->param_groups()[0].options().set_lr(lr);
    // It speaks for the average, which so never fades.
    x.mutable_grad() = random({5}) / 100 + (held - average).sign();
    optimizer->step();
    if (step == 20) {
      average = held + lr * (average - held);
      fast = held + lr * (fast - held);
    }
    fast = fast - optimizer->last_step().step_size * (x.grad().sign() + decay * held);
    total += step * lr * lr;
    const double share = step <= 2 ? 1 : step * lr * lr / total;
    average = average + share * (fast - average);
    held = 0.35 * fast + 0.65 * average;
    ASSERT_TRUE(torch::allclose(x, held, 0, 1e-12)) << step;
  }
  optimizer->eval();
  EXPECT_TRUE(torch::allclose(x, average, 0, 1e-12));
}

TEST_P(Averaging, ARoundTripLeavesTrainingUnchanged) {
  for (const torch::Dtype type : {torch::kFloat, torch::kBFloat16, torch::kHalf}) {
    const Tensor x = parameter({6, 4}, type);
    const Tensor twin = parameter({6, 4}, type);
    const auto optimizer = make({x}, averaged());
    const auto undisturbed = make({twin}, averaged());
    for (int step = 0; step < 40; ++step) {
      optimizer->eval();
      optimizer->eval();
      EXPECT_TRUE(step < 30 || !same_bits(x, twin));
      optimizer->train();
      optimizer->train();
      noisy_steps(*optimizer, x, step, step + 1);
      noisy_steps(*undisturbed, twin, step, step + 1);
    }
    EXPECT_TRUE(same_bits(x, twin)) << type;
    EXPECT_TRUE(same_state(optimizer->snapshot(), undisturbed->snapshot())) << type;
  }
}

TEST_P(Averaging, AStepInEvalModeReturnsToTraining) {
  const Tensor x = parameter({6, 4});
  const Tensor twin = parameter({6, 4});
  const auto optimizer = make({x}, averaged());
  const auto undisturbed = make({twin}, averaged());
  noisy_steps(*optimizer, x, 0, 20);
  noisy_steps(*undisturbed, twin, 0, 20);
  x.mutable_grad() = twin.mutable_grad() = random({6, 4});
  optimizer->eval();
  optimizer->step();
  undisturbed->step();
  optimizer->eval();
  optimizer->step([&] { return bowl(x); });
  undisturbed->step([&] { return bowl(twin); });
  EXPECT_TRUE(same_bits(x, twin));
}

TEST_P(Averaging, ResumesBitForBitWhicheverModeEachPartWasSavedIn) {
  for (const auto& [type, state_is_eval, model_is_eval] :
       {std::tuple(torch::kBFloat16, false, false),
        {torch::kBFloat16, true, true},
        {torch::kFloat, false, true},
        {torch::kFloat, true, false}}) {
    const Tensor x = parameter({6, 4}, type);
    const auto optimizer = make({x}, averaged());
    noisy_steps(*optimizer, x, 0, 23);
    state_is_eval ? optimizer->eval() : optimizer->train();
    std::stringstream file;
    torch::save(*optimizer, file);
    model_is_eval ? optimizer->eval() : optimizer->train();
    const Tensor twin = torch::zeros_like(x).requires_grad_();
    const auto resumed = make({twin});
    resumed->train();
    torch::load(*resumed, file, torch::Device(torch::kCPU));
    twin.detach().copy_(x);
    for (const auto& [one, values] : {std::pair(optimizer.get(), x), {resumed.get(), twin}}) {
      one->train();
      noisy_steps(*one, values, 23, 40);
      one->eval();
    }
    EXPECT_TRUE(same_bits(x, twin)) << type << state_is_eval << model_is_eval;
  }
}

TEST_P(Averaging, TheAverageFollowsANewTarget) {
  const Tensor x = parameter({10, 10});
  const auto optimizer = make({x}, averaged());
  noisy_steps(*optimizer, x, 0, device().is_cpu() ? 3000 : 300);
  for (int step = 0; step < 150; ++step) {
    x.mutable_grad() = x.detach() + 1 + random({10, 10});
    optimizer->step();
  }
  const auto error = [&] { return (x + 1).square().mean().item<double>(); };
  const double without = error();
  optimizer->eval();
  EXPECT_LT(error(), 1.1 * without);
}

TEST_P(Averaging, TheValuesCloseInOnASharpMinimumWithoutEval) {
  const Tensor x = parameter({10, 10});
  const auto optimizer = make({x}, averaged());
  const auto error_after = [&](int steps) {
    for (int step = 0; step < steps; ++step) {
      x.mutable_grad() = (x.detach() - 1).sign();
      optimizer->step();
    }
    return (x - 1).abs().mean().item<double>();
  };
  const double young = error_after(200);
  // The ageing of the step alone gives a factor of 1.4.
  EXPECT_LT(error_after(400), young / 5);
}

TEST_P(Averaging, WeightsThatWereLoadedStayInEitherMode) {
  for (const bool is_eval : {false, true}) {
    const Tensor x = parameter({30, 20}, torch::kFloat);
    const auto optimizer = make({x}, averaged());
    noisy_steps(*optimizer, x, 0, 40);
    optimizer->eval();
    const Tensor best = copy_of(x);
    optimizer->train();
    noisy_steps(*optimizer, x, 40, 100);
    if (is_eval) {
      optimizer->eval();
    }
    x.detach().copy_(best);
    for (int round = 0; round < 2; ++round) {
      optimizer->eval();
      EXPECT_TRUE(same_bits(x, best)) << is_eval;
      optimizer->train();
      EXPECT_TRUE(same_bits(x, best)) << is_eval;
    }
    noisy_steps(*optimizer, x, 100, 101);
    // If it has started anew, each entry moves by the whole step size, and is then rounded.
    EXPECT_LT((x - best).square().mean().sqrt().item<double>(),
              optimizer->last_step().step_size + std::numeric_limits<float>::epsilon());
  }
}

TEST_P(Averaging, WeightsStayThatLieAsFarBehindTheAverageAsTheRunLayAhead) {
  for (const bool steps_first : {false, true}) {
    const Tensor x = parameter({6, 4});
    const auto optimizer = make({x}, averaged());
    x.mutable_grad() = torch::ones_like(x);
    for (int step = 0; step < 40; ++step) {
      optimizer->step();
    }
    const Tensor ahead = copy_of(x);
    optimizer->eval();
    const Tensor behind = 2 * copy_of(x) - ahead;
    optimizer->train();
    x.detach().copy_(behind);
    if (steps_first) {
      optimizer->step();
    }
    optimizer->eval();
    const double moved = steps_first ? 1.5 * optimizer->last_step().step_size : 0;
    EXPECT_LE((x - behind).abs().max().item<double>(), moved) << steps_first;
  }
}

TEST_P(Averaging, TheAverageOfClippedWeightsStaysAtTheirBound) {
  const Tensor x = parameter({6, 4});
  const auto optimizer = make({x}, averaged());
  for (int step = 0; step < 200; ++step) {
    x.mutable_grad() = -torch::ones_like(x);
    optimizer->step();
    x.detach().clamp_max_(0.6);
  }
  optimizer->eval();
  EXPECT_LT((x - 0.6).abs().max().item<double>(), optimizer->last_step().step_size);
}

TEST_P(Averaging, AMaskOfInfinitiesStaysAsItIs) {
  for (const auto& [type, averaging] :
       {std::pair(torch::kDouble, true), {torch::kBFloat16, true}, {torch::kBFloat16, false}}) {
    const Tensor x = parameter({4, 4}, type);
    x.detach()[0][1].fill_(-Range::kInfinity);
    const auto optimizer = make(
        {x}, {{"averaging", averaging}, {"weight_decay", method() == "cacuadam" ? 0.0 : 0.01}});
    const auto loss = [&] { return x.to(torch::kDouble).softmax(1).square().sum(); };
    const auto first = loss().item<double>();
    ordinary_steps(*optimizer, loss, 40);
    optimizer->eval();
    EXPECT_EQ(x[0][1].item<double>(), -Range::kInfinity) << type;
    EXPECT_LT(loss().item<double>(), first) << type;
  }
}

TEST_P(Averaging, EndsNearerThanAConstantRateEvenWithoutEval) {
  const auto error_after = [&](bool averaging, bool with_eval) {
    const Tensor x = parameter({10, 10});
    const auto optimizer = make({x}, {{"averaging", averaging}});
    noisy_steps(*optimizer, x, 0, 400);
    if (with_eval) {
      optimizer->eval();
    }
    return (x - 1).square().mean().item<double>();
  };
  EXPECT_LT(error_after(true, true), error_after(true, false));
  EXPECT_LT(error_after(true, false), error_after(false, false));
  EXPECT_EQ(error_after(false, true), error_after(false, false));
}

TEST_P(Averaging, AFrozenParameterAndOneListedTwiceAreSwappedOnce) {
  const Tensor x = parameter({6, 4});
  const Tensor twin = parameter({6, 4});
  const auto optimizer = make({x, x}, averaged());
  const auto plain = make({twin}, averaged());
  noisy_steps(*optimizer, x, 0, 30);
  noisy_steps(*plain, twin, 0, 30);
  x.requires_grad_(false);
  optimizer->eval();
  plain->eval();
  EXPECT_TRUE(same_bits(x, twin));
}

TEST(AveragedSteps, AreLongerInARandomNetworkAndShorterInAdapters) {
  torch::manual_seed(0);
  const auto factor_for = [](const Tensor& second, std::optional<bool> pretrained) {
    const Tensor first = torch::randn(second.t().sizes());
    const auto guess_under = [&](bool averaging) {
      const std::vector<Tensor> x{first.clone().requires_grad_(), second.clone().requires_grad_()};
      CaCuAdamW optimizer(x, CaCuAdamWOptions().averaging(averaging).pretrained(pretrained));
      ordinary_steps(
          optimizer, [&] { return bowl(x[0].mm(x[1])); }, 1);
      return optimizer.last_step().step_size / optimizer.last_step().measured_factors[0];
    };
    return guess_under(true) / guess_under(false);
  };
  EXPECT_NEAR(factor_for(torch::randn({8, 8}), std::nullopt), 2.5, 0.01);
  EXPECT_NEAR(factor_for(torch::zeros({8, 8}), std::nullopt), 1, 0.01);
  EXPECT_NEAR(factor_for(torch::randn({8, 8}), true), 1, 0.01);
  // LoRA starts one factor at zero. PiSSA, and an adapter that was saved, start neither so.
  EXPECT_NEAR(factor_for(torch::zeros({4, 64}), std::nullopt), 0.5, 0.01);
  EXPECT_NEAR(factor_for(torch::randn({4, 64}), std::nullopt), 0.5, 0.01);
}

using detail::ModelKind;

ModelKind kind_of_random(const std::vector<std::vector<std::int64_t>>& shapes) {
  std::vector<detail::InitialLayer> layers(shapes.size());
  for (std::size_t i = 0; i < shapes.size(); ++i) {
    layers[i] = {shapes[i], 0.1};
  }
  return detail::kind_of(layers);
}

TEST(AveragedSteps, ANewHeadOverManyVectorsIsNoNewNetwork) {
  EXPECT_EQ(kind_of_random({{8}, {8}, {8}, {8}, {8, 8}}), ModelKind::NewNetwork);
  EXPECT_EQ(kind_of_random({{8}, {8}, {8}, {8}, {8, 8}, {8}}), ModelKind::Other);
  EXPECT_EQ(kind_of_random({{8}}), ModelKind::Other);
}

TEST(AveragedSteps, AdaptersAreToldFromOtherThinLayers) {
  EXPECT_EQ(kind_of_random({{8, 384}, {384, 8}, {4, 384}, {96, 4}, {6, 384}, {6}}),
            ModelKind::Adapters);
  // Two tables, a transformer's two wide layers, a gated expert, and an inverted bottleneck.
  EXPECT_EQ(kind_of_random({{900, 16}, {1700, 16}}), ModelKind::NewNetwork);
  EXPECT_EQ(kind_of_random({{256, 64}, {64, 256}}), ModelKind::NewNetwork);
  EXPECT_EQ(kind_of_random({{32, 256}, {32, 256}, {256, 32}}), ModelKind::NewNetwork);
  EXPECT_EQ(kind_of_random({{192, 32, 1, 1}, {32, 192, 1, 1}}), ModelKind::NewNetwork);
}

TEST(AveragingOptions, HalveTheMomentumUnlessItIsGiven) {
  const auto beta1_of = [](const auto& optimizer) {
    return std::get<double>(optimizer.snapshot().groups[0].options.at("beta1"));
  };
  const std::vector<Tensor> x{torch::ones({2}).requires_grad_()};
  EXPECT_EQ(beta1_of(CaCuAdamW(x, CaCuAdamWOptions().averaging(true))), 0.5);
  EXPECT_EQ(beta1_of(CaCuAdamW(x, CaCuAdamWOptions().averaging(true).beta1(0.9))), 0.9);
  EXPECT_EQ(beta1_of(CaCuSOAP(x)), 0.5);
  const CaCuAdamW in_groups(
      {torch::optim::OptimizerParamGroup{x, CaCuAdamWOptions().averaging(true).clone()},
       torch::optim::OptimizerParamGroup({torch::ones({2})})});
  EXPECT_EQ(std::get<double>(in_groups.snapshot().groups[1].options.at("beta1")), 0.5);
  EXPECT_EQ(beta1_of(CaCuSOAP(x, CaCuSOAPOptions().averaging(false))), 0.9);
}

TEST(RefreshBatchNorm, TakesThePlainMeanAndLeavesTheLayerAsItWas) {
  const torch::nn::BatchNorm1d layer(2);
  torch::nn::Sequential model(torch::nn::Identity(), layer);
  model->forward(torch::randn({8, 2}) + 100);
  model->eval();
  const Tensor batches = torch::randn({3, 8, 2});
  refresh_batch_norm(*model, [&] {
    for (const Tensor& batch : batches.unbind()) {
      model->forward(batch);
    }
  });
  const auto interrupted = [&] {
    refresh_batch_norm(*model, [] { throw std::runtime_error("no data"); });
  };
  EXPECT_EQ(error_of(interrupted), "no data");
  EXPECT_TRUE(torch::allclose(layer->running_mean, batches.flatten(0, 1).mean(0), 0, 1e-6));
  EXPECT_EQ(layer->options.momentum(), 0.1);
  EXPECT_FALSE(layer->is_training());
}

}  // namespace
}  // namespace cacute::testing
