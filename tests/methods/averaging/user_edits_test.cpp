// What the user writes into a weight stays.

#include "support/suites.h"

namespace cacute::testing {
namespace {

/// Noisy gradients of a bowl, of which the mask keeps some.
void masked_steps(Optimizer& optimizer, const Tensor& x, const Tensor& mask, int steps) {
  for (int step = 0; step < steps; ++step) {
    const Tensor noise = torch::randn(x.sizes()).to(x.options());
    x.mutable_grad() = (x.detach() - 1 + noise) * mask.to(x.options());
    optimizer.step();
  }
}

Tensor on_host(const Tensor& x) {
  return x.detach().to(torch::kCPU, x.scalar_type(), false, /*copy=*/true);
}

TEST_P(Averaging, AnEditStaysInEitherModeAndTheOtherEntriesAreAveraged) {
  for (const torch::Dtype type : {torch::kFloat, torch::kBFloat16, torch::kHalf}) {
    for (const bool is_eval : {false, true}) {
      const Tensor x = parameter({12, 10}, type);
      const auto optimizer = make({x}, {{"averaging", true}});
      masked_steps(*optimizer, x, torch::ones({}), 30);
      optimizer->eval();
      Tensor expected = on_host(x);
      is_eval ? optimizer->eval() : optimizer->train();
      for (const Tensor& edited : {x.variable_data(), expected}) {
        edited[2].zero_();
        edited[5][3].fill_(7);
      }
      optimizer->train();
      optimizer->eval();
      EXPECT_TRUE(same_bits(on_host(x), expected)) << type << is_eval;
    }
  }
}

TEST_P(Averaging, AnIdleRowThatWasSetStaysAsItIs) {
  for (const auto& [type, averaging, is_eval] : {std::tuple(torch::kFloat, true, false),
                                                 {torch::kFloat, true, true},
                                                 {torch::kBFloat16, true, false},
                                                 {torch::kBFloat16, false, false}}) {
    const Tensor x = parameter({12, 10}, type);
    // With no momentum, since that would move the row under AdamW too.
    const auto optimizer = make({x}, {{"averaging", averaging}, {"beta1", 0.0}});
    masked_steps(*optimizer, x, torch::ones({}), 30);
    is_eval ? optimizer->eval() : optimizer->train();
    x.variable_data()[0].zero_();
    x.variable_data()[1].fill_(3);
    const Tensor written = on_host(x).slice(0, 0, 2);
    optimizer->train();
    masked_steps(*optimizer, x, torch::arange(12).ge(2).unsqueeze(1), 30);
    optimizer->eval();
    EXPECT_TRUE(same_bits(on_host(x).slice(0, 0, 2), written)) << type << averaging << is_eval;
  }
}

TEST_P(Averaging, EntriesWithNoGradientNeverMove) {
  const Tensor x = parameter({12, 10}, torch::kFloat);
  const Tensor start = on_host(x);
  const Tensor mask = torch::rand({12, 10}).gt(0.5);
  const auto optimizer = make({x}, {{"averaging", true}});
  masked_steps(*optimizer, x, mask, 40);
  EXPECT_TRUE(on_host(x).ne(start).equal(mask));
  optimizer->eval();
  EXPECT_TRUE(on_host(x).ne(start).equal(mask));
}

TEST_P(Averaging, AConstraintHoldsAfterEvalWhichChangesNothingOfTraining) {
  const auto trained = [&](bool evaluates) {
    torch::manual_seed(0);
    const Tensor x = parameter({12, 10}, torch::kFloat);
    const auto optimizer = make({x}, {{"averaging", true}});
    for (int step = 0; step < 40; ++step) {
      masked_steps(*optimizer, x, torch::ones({}), 1);
      x.detach().div_(x.detach().norm());
      const Tensor written = on_host(x);
      if (evaluates && step > 20) {
        optimizer->eval();
        EXPECT_TRUE(same_bits(on_host(x), written));
        optimizer->train();
      }
    }
    return on_host(x);
  };
  EXPECT_TRUE(same_bits(trained(true), trained(false)));
}

TEST(ComplexWeights, KeepTheirEditsToo) {
  torch::manual_seed(0);
  const Tensor x = torch::randn({6, 5}, torch::kComplexFloat).t().requires_grad_();
  CaCuSOAP optimizer({x});
  masked_steps(optimizer, x, torch::ones({}), 30);
  x.variable_data()[0].zero_();
  const Tensor held = on_host(x);
  optimizer.eval();
  EXPECT_EQ(x.eq(held).sum().item<int>(), 6);
  optimizer.train();
  EXPECT_TRUE(x.equal(held));
}

}  // namespace
}  // namespace cacute::testing
