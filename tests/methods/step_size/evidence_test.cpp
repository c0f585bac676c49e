#include "stand_in/stand_in_device.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

using Gradient = std::function<Tensor()>;

/// Returns the measured factor after so many steps.
double factor_after(Optimizer& optimizer, const Gradient& gradient, int steps) {
  const Tensor x = optimizer.param_groups()[0].params()[0];
  for (int step = 0; step < steps; ++step) {
    const torch::NoGradGuard no_grad;
    x.mutable_grad() = gradient();
    optimizer.step();
  }
  return optimizer.last_step().measured_factors[0];
}

Tensor random_leaf(const std::vector<std::int64_t>& shape) {
  return torch::randn(shape, torch::kDouble).requires_grad_();
}

/// The gradient of a bowl whose bottom lies this far from the start, under noise of that size.
Gradient bowl_at(const Tensor& x, double distance) {
  const Tensor bottom = x.detach() + distance * torch::randn_like(x);
  return [=] { return x - bottom + distance * torch::randn_like(x); };
}

TEST(Evidence, NoiseNeitherRefutesNorRaisesTheGuess) {
  torch::manual_seed(0);
  for (const std::vector<std::int64_t>& shape : {std::vector<std::int64_t>{30, 30}, {30}, {1}}) {
    const Tensor x = random_leaf(shape);
    CaCuAdam optimizer({x});
    const double factor = factor_after(
        optimizer, [&] { return torch::randn_like(x); }, 400);
    EXPECT_GT(factor, 0.5);
    EXPECT_LT(factor, 2);
  }
}

TEST(Evidence, StepsFollowTheDistanceToGoWhateverTheWeightsSuggest) {
  for (const double distance : {1e-3, 1e-1, 1e1, 1e3}) {
    torch::manual_seed(0);
    const Tensor x = random_leaf({40, 40});
    const Tensor start = x.detach().clone();
    const Warnings warnings;
    CaCuAdam optimizer({x});
    factor_after(optimizer, bowl_at(x, distance), 100);
    EXPECT_GT(optimizer.last_step().step_size, distance / 30) << distance;
    EXPECT_LT(optimizer.last_step().step_size, 2 * distance) << distance;
    EXPECT_NEAR((x - start).std().item<double>() / distance, 1, 0.5) << distance;
    EXPECT_EQ(warnings.count("scale"), 0) << distance;
  }
}

TEST(Evidence, AShiftOrAChangeOfUnitsChangesNoStep) {
  const auto path_of = [](double origin, double unit) {
    torch::manual_seed(0);
    const Tensor start = torch::randn({50}, torch::kDouble);
    const Tensor x = (origin + unit * start).requires_grad_();
    const Tensor other = torch::ones({}, torch::kDouble).requires_grad_();
    CaCuAdam optimizer({x, other}, CaCuAdamOptions().eps(1e-12));
    ordinary_steps(
        optimizer, [&] { return bowl((x - origin) / unit) + bowl(other - 1); }, 40);
    return (x.detach() - origin) / unit;
  };
  EXPECT_TRUE(path_of(1000, 1).allclose(path_of(0, 1), 1e-5, 1e-5));
  EXPECT_TRUE(path_of(0, 1e14).allclose(path_of(0, 1), 1e-5, 1e-5));
}

TEST(Evidence, OnlyEarlyDistancesCountAndAWarmUpDoesNotUseThatTimeUp) {
  const auto factor_after_waiting_at = [](double lr) {
    torch::manual_seed(0);
    const Tensor x = random_leaf({30, 30});
    CaCuAdam optimizer({x}, CaCuAdamOptions(lr));
    factor_after(
        optimizer, [&] { return torch::randn_like(x); }, 250);
    optimizer.param_groups()[0].options().set_lr(1);
    return factor_after(
        optimizer, [&] { return torch::ones_like(x); }, 150);
  };
  EXPECT_EQ(factor_after_waiting_at(1), 1);
  EXPECT_GT(factor_after_waiting_at(0.1), 30);
}

TEST(Evidence, ATensorThatRacesAheadOfItsNetworkIsSlowedButNotStopped) {
  const auto factor_of_bias = [](int steps) {
    torch::manual_seed(0);
    const Tensor bias = torch::zeros({5}, torch::kDouble).requires_grad_();
    const Tensor matrix = random_leaf({5, 5});
    matrix.mutable_grad() = torch::zeros_like(matrix);
    CaCuAdam optimizer(
        {torch::optim::OptimizerParamGroup({bias}), torch::optim::OptimizerParamGroup({matrix})});
    return factor_after(
        optimizer, [&] { return torch::ones_like(bias); }, steps);
  };
  EXPECT_NEAR(factor_of_bias(38), 8, 1e-9);
  EXPECT_GT(factor_of_bias(150), 1000);
}

TEST(Evidence, DevicesLayoutsAndNarrowTypesMeasureAlike) {
  const auto factor_with = [](const std::function<Tensor(const Tensor&)>& convert) {
    torch::manual_seed(0);
    const Tensor start = torch::randn({80, 60, 3, 3}).to(torch::kBFloat16).to(torch::kFloat);
    const Tensor x = convert(start).requires_grad_();
    Tensor slope = convert(torch::randn_like(start).sign());
    CaCuAdam optimizer({x});
    return factor_after(
        optimizer, [&] { return slope; }, 35);
  };
  const double plain = factor_with([](const Tensor& x) { return x.clone(); });
  EXPECT_GT(plain, 10);
  const auto last = [](const Tensor& x) { return x.contiguous(torch::MemoryFormat::ChannelsLast); };
  EXPECT_TRUE(all_near(
      {factor_with(last), factor_with([](const Tensor& x) { return x.to(torch::kBFloat16); }),
       factor_with([](const Tensor& x) { return x.to(stand_in_device()); }),
       factor_with([](const Tensor& x) { return x.to(stand_in_device(), torch::kBFloat16); })},
      std::vector<double>(4, plain), 1e-3));
}

TEST(Evidence, WeightsFromOutsideStartAsUnderANewOptimizer) {
  for (const torch::Device device : {torch::Device(torch::kCPU), stand_in_device()}) {
    for (const int steps_before : {1, 60}) {
      torch::manual_seed(0);
      const auto leaf = [&](const Tensor& values) { return values.to(device).requires_grad_(); };
      const std::vector<Tensor> model{leaf(torch::randn({300, 300}) / 9), leaf(torch::ones({9}))};
      const auto loss_of = [](const std::vector<Tensor>& weights) {
        return [&] { return bowl(weights[0].flatten() * 9) + bowl(weights[1] * 2); };
      };
      CaCuAdamW optimizer(model);
      ordinary_steps(optimizer, loss_of(model), steps_before);
      model[0].detach().copy_(torch::randn({300, 2}).mm(torch::randn({2, 300})) / 2);

      const std::vector<Tensor> twin{leaf(model[0].detach().clone()),
                                     leaf(model[1].detach().clone())};
      CaCuAdamW fresh(twin);
      ordinary_steps(optimizer, loss_of(model), 5);
      ordinary_steps(fresh, loss_of(twin), 5);
      EXPECT_TRUE(same_bits(model[0].cpu(), twin[0].cpu())) << device << steps_before;
      EXPECT_TRUE(same_bits(model[1].cpu(), twin[1].cpu())) << device << steps_before;
    }
  }
}

TEST(Evidence, OneLayerThatIsResetStartsAnewAlone) {
  torch::manual_seed(0);
  const Tensor body = random_leaf({30, 30});
  const Tensor head = random_leaf({10, 30});
  CaCuAdamW optimizer({body, head});
  const auto loss = [&] { return bowl(body.flatten()) + bowl(head.flatten()); };
  ordinary_steps(optimizer, loss, 3);
  head.detach().normal_();
  ordinary_steps(optimizer, loss, 1);
  EXPECT_EQ(optimizer.snapshot().parameters.at(0).numbers.at("step"), 4);
  EXPECT_EQ(optimizer.snapshot().parameters.at(1).numbers.at("step"), 1);
}

TEST(Evidence, MildEditsAndAResizeAreNoNewStart) {
  torch::manual_seed(0);
  const Tensor x = random_leaf({60, 40});
  CaCuAdamW optimizer({x});
  const Gradient noise = [&] { return torch::randn_like(x); };
  for (int step = 0; step < 60; ++step) {
    factor_after(optimizer, noise, 1);
    x.detach().clamp_(-2, 2).masked_fill_(x.abs() < 0.3, 0);
  }
  const double before = optimizer.last_step().measured_factors[0];

  Snapshot saved = optimizer.snapshot();
  x.set_data(x.detach().slice(0, 10).clone());
  saved.groups[0].shapes = {{50, 40}};
  for (const char* name : {"exp_avg", "exp_avg_sq"}) {
    Tensor& moment = saved.parameters.at(0).tensors.at(name);
    moment = moment.slice(0, 10);
  }
  optimizer.restore(saved);
  EXPECT_GE(factor_after(optimizer, noise, 2), before);
  EXPECT_EQ(optimizer.snapshot().parameters.at(0).numbers.at("step"), 62);
}

TEST(Evidence, ATrainedModelHasItsWholeStepByTheTenth) {
  torch::manual_seed(0);
  const Tensor x = random_leaf({100, 100});
  CaCuAdamW optimizer({x}, CaCuAdamWOptions().pretrained(true));
  const Gradient gradient = bowl_at(x, 10);
  EXPECT_EQ(factor_after(optimizer, gradient, 1), 0.04);
  EXPECT_EQ(factor_after(optimizer, gradient, 9), 1);
  const double tenth = optimizer.last_step().step_size;
  factor_after(optimizer, gradient, 1);
  EXPECT_LT(optimizer.last_step().step_size, tenth);
}

TEST(Evidence, TheUsersWordReplacesTheGuess) {
  const auto first_guess = [](const CaCuAdamWOptions& options) {
    torch::manual_seed(0);
    std::vector<Tensor> layers(30);
    for (Tensor& layer : layers) {
      layer = random_leaf({100, 100});
      layer.mutable_grad() = torch::ones_like(layer);
    }
    CaCuAdamW optimizer(layers, CaCuAdamWOptions(options).warmup_steps(0));
    optimizer.step();
    const StepReport& report = optimizer.last_step();
    return report.effective_rates[0] / report.measured_factors[0] * std::cbrt(1.005);
  };
  EXPECT_EQ(first_guess(CaCuAdamWOptions().pretrained(false)), first_guess({}));
  EXPECT_NEAR(first_guess(CaCuAdamWOptions().pretrained(true)), 2 * 0.2 / 30, 1e-3);
  EXPECT_NEAR(first_guess(CaCuAdamWOptions().scale(400)), 20, 1e-9);
}

TEST(Evidence, TheDecayDoesNotDragValuesFarFromTheOrigin) {
  torch::manual_seed(0);
  const Tensor x = (5000 + 30 * torch::randn({40}, torch::kDouble)).requires_grad_();
  const Tensor start = x.detach().clone();
  CaCuAdamW optimizer({x});
  factor_after(optimizer, bowl_at(x, 10), 300);
  EXPECT_LT((x - start).mean().abs().item<double>(), 10);
}

TEST(Evidence, ARunThatPlainlyFailsWarnsOnce) {
  const auto warnings_of = [](const CaCuAdamOptions& options, double distance, const char* words) {
    torch::manual_seed(0);
    const Tensor x = random_leaf({30, 30});
    const Warnings warnings;
    CaCuAdam optimizer({x}, options);
    const Gradient downhill = [&] { return torch::ones_like(x); };
    factor_after(optimizer, distance > 0 ? bowl_at(x, distance) : downhill, 600);
    EXPECT_EQ(warnings.count("`scale`"), warnings.count(words));
    return warnings.count(words);
  };
  EXPECT_EQ(warnings_of(CaCuAdamOptions().scale(1e6), 0.1, "many times their size"), 1);
  EXPECT_EQ(warnings_of({}, 1e-10, "shortest steps"), 1);
  EXPECT_EQ(warnings_of({}, 0, "runs away"), 1);
}

}  // namespace
}  // namespace cacute::testing
