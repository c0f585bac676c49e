#include <sstream>

#include "support/suites.h"

#ifdef CACUTE_SANITIZE
#include <sanitizer/lsan_interface.h>
#endif

namespace cacute::testing {
namespace {

std::string saved(const torch::optim::Optimizer& optimizer) {
  std::ostringstream stream;
  torch::save(optimizer, stream);
  return stream.str();
}

void load_bytes(torch::optim::Optimizer& optimizer, const std::string& bytes) {
  std::istringstream stream(bytes);
  torch::load(optimizer, stream);
}

/// Slow enough that every method still moves after twenty steps.
Tensor valley(const Tensor& a, const Tensor& b) {
  return bowl(a) / 100 + 5 * (b - a.square()).square().sum();
}

TEST_P(EveryMethod, SavingAndLoadingChangesNoBit) {
  const Overrides overrides{
      {"weight_decay", 1e-3}, {"lr", 0.05}, {"history_size", std::int64_t{3}}};
  const Tensor a = parameter({3});
  const Tensor b = parameter({3});
  const auto optimizer = make({a, b}, overrides);
  losses_of(
      *optimizer, [&] { return valley(a, b); }, 10);

  const Tensor new_a = a.detach().clone().requires_grad_();
  const Tensor new_b = b.detach().clone().requires_grad_();
  const auto resumed = make({new_a, new_b});
  load_bytes(*resumed, saved(*optimizer));
  losses_of(
      *optimizer, [&] { return valley(a, b); }, 10);
  losses_of(
      *resumed, [&] { return valley(new_a, new_b); }, 10);
  EXPECT_EQ(resumed->last_step().status, Status::Moved);
  EXPECT_TRUE(same_bits(torch::cat({new_a, new_b}), torch::cat({a, b})));
  EXPECT_TRUE(same_state(resumed->snapshot(), optimizer->snapshot()));
}

TEST_P(EveryMethodOnHost, WrongCheckpointIsRefusedAndChangesNothing) {
  const Tensor x = parameter();
  const auto optimizer = make({x});
  losses_of(
      *optimizer, [&] { return bowl(x); }, 2);
  const Snapshot before = optimizer->snapshot();
  const auto error_for = [&](const std::string& bytes) {
    return error_of([&] { load_bytes(*optimizer, bytes); });
  };
  EXPECT_THAT(error_for(saved(*make({parameter({2, 2})}, {{"lr", 0.5}}))),
              HasSubstr("shape [2, 2] in the checkpoint, and [4]"));
  EXPECT_THAT(error_for(saved(*make({x, parameter()}))), HasSubstr("2 parameter(s)"));
  EXPECT_THAT(error_for(saved(*make_optimizer(method() == "adgd" ? "polyak" : "adgd", {x}))),
              HasSubstr("was saved by"));
  EXPECT_THAT(error_for(saved(torch::optim::SGD({x}, 0.1))),
              HasSubstr("not saved by a cacute optimizer"));
  const std::string whole = saved(*optimizer);
  {
#ifdef CACUTE_SANITIZE
    // LibTorch 1.13 leaks its zip reader on some cut-off files, before it calls the optimizer.
    const __lsan::ScopedDisabler not_our_leak;
#endif
    EXPECT_THAT(error_for(whole.substr(0, whole.size() / 2)),
                ::testing::AnyOf(HasSubstr("zip archive"), HasSubstr("reader failed")));
  }

  Snapshot changed = before;
  changed.groups[0].options["lr"] = double{NAN};
  EXPECT_THAT(error_of([&] { optimizer->restore(changed); }), HasSubstr("lr must be"));
  changed.format_version = 99;
  EXPECT_THAT(error_of([&] { optimizer->restore(changed); }), HasSubstr("format version 99"));
  EXPECT_TRUE(same_state(optimizer->snapshot(), before));
}

TEST_P(EveryAdam, DamagedStateOfAParameterIsRefused) {
  const Tensor x = parameter();
  const auto optimizer = make({x});
  ordinary_steps(
      *optimizer, [&] { return bowl(x); }, 2);
  const Snapshot before = optimizer->snapshot();
  const auto error_after = [&](const std::function<void(Snapshot&)>& damage) {
    Snapshot damaged = before;
    damage(damaged);
    return error_of([&] { optimizer->restore(damaged); });
  };
  EXPECT_THAT(
      error_after([](Snapshot& s) { s.parameters[0].tensors["exp_avg"] = torch::ones({3}); }),
      HasSubstr("'exp_avg' of parameter 0 is not a dense tensor of shape [4]"));
  EXPECT_THAT(error_after([](Snapshot& s) { s.parameters[0].numbers["step"] = NAN; }),
              HasSubstr("'step' of parameter 0 is nan"));
  EXPECT_THAT(error_after([](Snapshot& s) { s.parameters[1] = s.parameters[0]; }),
              HasSubstr("names parameter 1 of 1"));
  EXPECT_TRUE(same_state(optimizer->snapshot(), before));
}

template <typename Learned>
void expect_near_values(const Learned& actual, const Learned& expected) {
  for (const auto& [name, number] : expected.numbers) {
    EXPECT_NEAR(actual.numbers.at(name), number, 1e-6 * std::abs(number)) << name;
  }
  for (const auto& [name, tensor] : expected.tensors) {
    EXPECT_TRUE(torch::allclose(actual.tensors.at(name), tensor)) << name;
  }
}

/// The file was saved after three steps on the valley, with no limit on a first trial.
void expect_file_to_open(const std::string& method, const std::string& folder,
                         Overrides options = {}) {
  const Tensor a = torch::linspace(0, 0.5, 3, torch::kDouble).requires_grad_();
  const Tensor b = a.detach().clone().requires_grad_();
  options.insert({{"lr", 0.05}, {"reach", 0.0}});
  const auto optimizer = make_optimizer(method, {a, b}, options);
  losses_of(
      *optimizer, [&] { return valley(a, b); }, 3);

  const MethodEntry& entry = find_method(method);
  const auto loaded =
      entry.make({torch::optim::OptimizerParamGroup({a, b})},
                 is_adam(method) ? *entry.make_options() : *options_for(method, {{"reach", 0.0}}));
  torch::load(*loaded, source_path("formats/" + folder + "/" + method + ".pt"));
  const Snapshot expected = optimizer->snapshot();
  const Snapshot actual = loaded->snapshot();
  EXPECT_EQ(actual.groups[0].options, expected.groups[0].options);
  expect_near_values(actual, expected);
  for (const auto& [name, series] : expected.series) {
    EXPECT_TRUE(all_near(actual.series.at(name), series, 1e-6)) << name;
  }
  for (const auto& [position, state] : expected.parameters) {
    expect_near_values(actual.parameters.at(position), state);
  }
}

/// The file's steps are those of an earlier search, so they are checked against the valley itself.
void expect_history_to_open(const std::string& folder) {
  const Tensor x = torch::linspace(0, 0.5, 3, torch::kDouble).repeat({2, 1});
  const Tensor a = x[0].requires_grad_();
  const Tensor b = x[1].requires_grad_();
  const auto loaded = make_optimizer("caculbfgs", {a, b});
  torch::load(*loaded, source_path("formats/" + folder + "/caculbfgs.pt"));
  const Snapshot saved = loaded->snapshot();
  EXPECT_EQ(saved.groups[0].options,
            make_optimizer("caculbfgs", {a, b}, {{"lr", 0.05}})->snapshot().groups[0].options);
  ASSERT_EQ(saved.numbers.at("count"), 6);
  const Tensor pairs = saved.tensors.at("pairs");
  const auto gradient = [&] { return torch::cat(torch::autograd::grad({valley(a, b)}, {a, b})); };
  for (std::int64_t pair = 0; pair < 6; ++pair) {
    const Tensor before = gradient();
    x.add_(pairs[0][pair].view({2, 3}));
    EXPECT_TRUE(torch::allclose(pairs[1][pair], gradient() - before)) << pair;
  }
  loaded->step([&] { return valley(a, b); });
  EXPECT_EQ(loaded->last_step().status, Status::Moved);
  EXPECT_EQ(loaded->snapshot().numbers.at("count"), 8);
}

TEST_P(EveryMethodOnHost, OpensFormatVersion1) {
  if (method() == "cacuadamw" || method() == "cacubfgs" || method() == "cacusoap") {
    GTEST_SKIP() << "it came with a later version";
  }
  if (method() == "cacuadam") {
    GTEST_SKIP() << "its rule has changed since, so it has a test of its own";
  }
  if (method() == "caculbfgs") {
    expect_history_to_open("optimizer-v1");
  } else if (method() == "cacusgd") {
    // That release's coefficient, under which the other option has no effect.
    expect_file_to_open(method(), "optimizer-v1",
                        {{"cubic_coefficient", 10.0}, {"measured_lr", true}});
  } else {
    expect_file_to_open(method(), "optimizer-v1");
  }
}

TEST(Archive, CaCuAdamWOfFormatVersion2GoesOnAtItsStepSize) {
  const Tensor a = torch::linspace(0, 0.5, 3, torch::kDouble).requires_grad_();
  const Tensor b = a.detach().clone().requires_grad_();
  CaCuAdamW loaded({a, b});
  torch::load(loaded, source_path("formats/optimizer-v2/cacuadamw.pt"));
  const ParameterState state = loaded.snapshot().parameters.at(1);
  EXPECT_EQ(state.numbers.at("step"), 3);
  EXPECT_TRUE(state.tensors.at("exp_avg_sq").gt(0).all().item<bool>());
  loaded.step([&] { return valley(a, b); });
  // The step size of a vector in that release, at its fourth step of 20 and an `lr` of 0.05.
  EXPECT_TRUE(
      all_near({loaded.last_step().step_size}, {0.02 / std::cbrt(1.04) * 0.2 * 0.05}, 1e-12));
}

TEST(Archive, CaCuAdamOfFormatVersion1GoesOnToWithinATenthOfItsOldLoss) {
  // Where the three steps before the file had led.
  const Tensor a =
      torch::tensor({0.0002968264578, 0.2502968986, 0.5002968971}, torch::kDouble).requires_grad_();
  const Tensor b = torch::tensor({-6.679888665e-05, 0.2497031048, 0.4997031047}, torch::kDouble)
                       .requires_grad_();
  CaCuAdam loaded({a, b});
  torch::load(loaded, source_path("formats/optimizer-v1/cacuadam.pt"));
  const Snapshot saved = loaded.snapshot();
  EXPECT_EQ(std::get<double>(saved.groups[0].options.at("beta2")), 0.999);
  EXPECT_EQ(saved.parameters.at(1).numbers.at("step"), 3);
  EXPECT_TRUE(saved.parameters.at(1).tensors.at("exp_avg").allclose(
      torch::tensor({7.274592555e-07, 0.5078353309, 0.6771137825}, torch::kDouble)));
  losses_of(
      loaded, [&] { return valley(a, b); }, 60);
  EXPECT_TRUE(all_near({valley(a, b).item<double>()}, {0.181772}, 0.1));
}

TEST(Archive, CaCuAdamWOfFormatVersion3GoesOnAtItsStepSize) {
  const Tensor a = torch::linspace(0, 0.5, 3, torch::kDouble).requires_grad_();
  const Tensor b = a.detach().clone().requires_grad_();
  const auto loss = [&] { return valley(a, b); };
  const auto unbroken =
      make_optimizer("cacuadamw", {a, b}, {{"lr", 0.05}, {"warmup_steps", std::int64_t{20}}});
  losses_of(*unbroken, loss, 3);
  CaCuAdamW loaded({a, b});
  torch::load(loaded, source_path("formats/optimizer-v3/cacuadamw.pt"));
  const ParameterState actual = loaded.snapshot().parameters.at(0);
  const ParameterState expected = unbroken->snapshot().parameters.at(0);
  EXPECT_EQ(loaded.snapshot().groups[0].options, unbroken->snapshot().groups[0].options);
  expect_near_values(actual, {{{"start_spread", expected.numbers.at("start_spread")},
                               {"trust", expected.numbers.at("trust")},
                               // As the file has them. Its ε followed all tensors' gradients.
                               {"distance", 3.6931154501280784e-06},
                               {"gradient_mean_square", 0.16632322457469592}},
                              expected.tensors});
  EXPECT_EQ(actual.numbers.size(), expected.numbers.size());
  const Tensor values = torch::cat({a, b}).detach();
  unbroken->step(loss);
  a.detach().copy_(values.slice(0, 0, 3));
  b.detach().copy_(values.slice(0, 3));
  loaded.step(loss);
  EXPECT_TRUE(
      all_near(loaded.last_step().effective_rates, unbroken->last_step().effective_rates, 1e-6));
}

TEST(Archive, OpensFormatVersion4) {
  expect_file_to_open("cacuadamw", "optimizer-v4", {{"warmup_steps", std::int64_t{20}}});
  expect_file_to_open("cacusgd", "optimizer-v4");
}

TEST(Archive, OpensFormatVersion3) {
  expect_file_to_open("cacusgd", "optimizer-v3");
}

TEST(Archive, OpensFormatVersion2) {
  expect_file_to_open("cacubfgs", "optimizer-v2");
  expect_history_to_open("optimizer-v2");
}

}  // namespace
}  // namespace cacute::testing
