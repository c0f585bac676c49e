#include "support/suites.h"

namespace cacute::testing {
namespace {

Closure with_backward(const Closure& loss) {
  return [=] {
    Tensor value = loss();
    value.backward();
    return value;
  };
}

Tensor gradient_of(const Tensor& loss, const Tensor& x) {
  return torch::autograd::grad({loss}, {x})[0];
}

TEST_P(EveryMethod, WarnsOnceWhenItDiscardsAccumulatedGradients) {
  for (const bool calls_backward : {false, true}) {
    const Tensor x = parameter();
    const Closure loss = [&] { return bowl(x); };
    const auto optimizer = make({x}, {{"keep_gradients", false}, {"lr", 0.1}});
    const Warnings seen;
    for (int step = 0; step < 3; ++step) {
      const Tensor own = gradient_of(loss(), x);
      (7 * x.sum()).backward();
      optimizer->step(calls_backward ? with_backward(loss) : loss);
      EXPECT_TRUE(same_bits(x.grad(), own));
    }
    EXPECT_EQ(seen.count("keep_gradients"), 1);
  }
}

TEST_P(EveryMethod, DoesNotWarnOfGradientsThatNobodyAccumulated) {
  const Tensor x = parameter();
  const Tensor y = parameter({2});
  const Closure loss = [&] { return bowl(x) + bowl(y); };
  const auto optimizer = make({x, y}, {{"keep_gradients", false}, {"lr", 0.1}});
  // Those of another optimizer, of the last step, and zeros.
  CaCuAdGD({x, y}, CaCuAdGDOptions(0.01)).step(loss);
  losses_of(*optimizer, with_backward(loss), 2);
  x.grad().zero_();
  optimizer->step(loss);
  // Those that the closure clears itself, in either way.
  for (const bool leaves_zeros : {false, true}) {
    loss().backward();
    optimizer->step(with_backward([&] {
      for (const Tensor& leaf : {x, y}) {
        leaf.mutable_grad() =
            leaves_zeros && leaf.grad().defined() ? leaf.grad().zero_() : Tensor();
      }
      return loss();
    }));
  }
  EXPECT_EQ(warnings.count("discards"), 0);
}

TEST_P(EveryMethod, KeepsAccumulatedGradientsWhenAsked) {
  for (const bool calls_backward : {false, true}) {
    const Tensor whole = parameter();
    const Tensor x = parameter();
    const Closure loss = [&] { return bowl(x); };
    const auto optimizer = make({x}, {{"keep_gradients", true}});
    (x.sum() / 4).backward();
    optimizer->step(calls_backward ? with_backward(loss) : loss);
    make({whole})->step([&] { return bowl(whole) + (whole - whole.detach()).sum() / 4; });
    EXPECT_TRUE(torch::allclose(x.grad().cpu(), whole.grad().cpu(), 1e-12, 0));
    EXPECT_EQ(optimizer->last_step().status, Status::Moved);
    EXPECT_NEAR(optimizer->last_step().gradient_norm, whole.grad().norm().item<double>(), 1e-12);
  }
  EXPECT_EQ(warnings.count(""), 0);
}

TEST_P(EveryMethod, KeptGradientsAreNotThoseOfTheLastStep) {
  const Tensor plain = parameter();
  const Tensor x = parameter();
  losses_of(
      *make({x}, {{"keep_gradients", true}}), [&] { return bowl(x); }, 3);
  losses_of(
      *make({plain}, {{"keep_gradients", false}}), [&] { return bowl(plain); }, 3);
  EXPECT_TRUE(same_bits(x, plain));
}

TEST_P(EveryMethod, ExceptionLeavesTheAccumulatedGradients) {
  for (const bool keeps : {false, true}) {
    const Tensor x = parameter();
    x.sum().backward();
    const auto optimizer = make({x}, {{"keep_gradients", keeps}});
    EXPECT_EQ(
        error_of([&] { optimizer->step([]() -> Tensor { throw std::runtime_error("mine"); }); }),
        "mine");
    EXPECT_TRUE(same_bits(x.grad(), torch::ones_like(x)));
  }
}

TEST_P(EveryMethod, GradientsThatAStepLeavesShareNoMemory) {
  const Tensor a = parameter();
  const Tensor b = parameter();
  make({a, b})->step([&] { return bowl(a + b); });
  const Tensor expected = b.grad().clone();
  a.grad().zero_();
  EXPECT_TRUE(same_bits(b.grad(), expected));
}

TEST_P(EveryAdam, EqualMicroBatchesGiveTheStepOfTheWholeBatch) {
  const Tensor whole = parameter();
  const Tensor x = parameter();
  const auto plain = make({whole});
  const auto optimizer = make({x}, {{"keep_gradients", true}});
  const Closure quarter = with_backward([&] { return 100 * bowl(x) / 4; });
  for (int step = 0; step < 3; ++step) {
    plain->step([&] { return 100 * bowl(whole); });
    optimizer->zero_grad();
    for (int batch = 0; batch < 3; ++batch) {
      quarter();
    }
    optimizer->step(quarter);
    EXPECT_NEAR(optimizer->last_step().step_size / plain->last_step().step_size, 1, 1e-6);
  }
  EXPECT_TRUE(torch::allclose(x.cpu(), whole.cpu(), 1e-6, 0));
}

TEST_P(EveryAdam, ClosureThatDoesNothingGivesAnOrdinaryStep) {
  const Tensor plain = parameter();
  const auto ordinary = make({plain});
  ordinary_steps(
      *ordinary, [&] { return bowl(plain); }, 3);
  const Tensor x = parameter();
  const auto optimizer = make({x});
  for (int step = 0; step < 3; ++step) {
    optimizer->zero_grad();
    bowl(x).backward();
    optimizer->step([] { return Tensor(); });
  }
  EXPECT_TRUE(same_bits(x, plain));
  EXPECT_EQ(warnings.count(""), 0);

  plain.grad().zero_();
  ordinary->step();
  x.grad().zero_();
  optimizer->step([] { return Tensor(); });
  // Zeros on a device are not looked at, and so count as a gradient. AdamW moves on any zeros.
  const Status of_adam = device().is_cpu() ? Status::Idle : Status::Converged;
  EXPECT_EQ(optimizer->last_step().status, method() == "cacuadamw" ? Status::Moved : of_adam);
  EXPECT_TRUE(same_bits(x, plain));
}

TEST(Accumulation, CaCuAdamWAddsToWhateverIsThereAsLibTorchDoes) {
  const Tensor x = torch::zeros({2}, torch::requires_grad());
  CaCuAdamW optimizer({x});
  losses_of(optimizer, with_backward([&] { return x.sum(); }), 3);
  EXPECT_TRUE(same_bits(x.grad(), torch::full({2}, 3.0F)));
}

/// The curvature that a step finds on 2‖x‖², where the closure edits its gradient after `backward`.
double curvature_under(const std::string& method, const std::function<void(const Tensor&)>& edit) {
  const Tensor x = torch::full({3}, 50.0, torch::kDouble).requires_grad_();
  const auto optimizer = make_optimizer(method, {x});
  optimizer->step([&] {
    Tensor loss = with_backward([&] { return 2 * x.square().sum(); })();
    edit(x);
    return loss;
  });
  return optimizer->last_step().curvature;
}

TEST(Clipping, GivesTheTrueCurvatureOrAWarningThatNamesIt) {
  // With the share of the slope that each leaves, by which CaCuSGD scales the curvature.
  const std::vector<std::pair<std::function<void(const Tensor&)>, double>> clippers{
      {[](const Tensor& x) { torch::nn::utils::clip_grad_norm_(x, 1); }, 1 / std::sqrt(120000.0)},
      {[](const Tensor& x) { x.mutable_grad() = x.grad().clamp(-1, 1); }, 1 / 200.0}};
  for (const auto& [clip, share] : clippers) {
    const Warnings seen;
    EXPECT_NEAR(curvature_under("cacusgd", clip) / share, 4, 1e-5);
    EXPECT_EQ(seen.count(""), 0);
    curvature_under("cacuadgd", clip);
    EXPECT_EQ(seen.count("clipping"), 1);
  }
}

TEST(Clipping, OtherEditsArePartOfTheGradient) {
  const Warnings seen;
  for (const std::string method : {"cacusgd", "cacuadgd"}) {
    EXPECT_NEAR(curvature_under(method, [](const Tensor& x) { x.grad().add_(x.detach()); }), 5,
                1e-5);
    EXPECT_NEAR(curvature_under(method, [](const Tensor& x) { x.grad()[0].zero_(); }), 4, 1e-5);
    EXPECT_NEAR(
        curvature_under(method, [](const Tensor& x) { torch::nn::utils::clip_grad_norm_(x, 1e9); }),
        4, 1e-5);
  }
  EXPECT_EQ(seen.count(""), 0);
}

}  // namespace
}  // namespace cacute::testing
