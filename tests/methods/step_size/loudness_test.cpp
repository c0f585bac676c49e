#include "support/suites.h"

namespace cacute::testing {
namespace {

/// The mean square error of a noisy bowl, whose gradient at each step is multiplied by `factor`.
double error_after(Optimizer& optimizer, const Tensor& x, int steps,
                   const std::function<double(int)>& factor) {
  torch::manual_seed(0);
  for (int step = 0; step < steps; ++step) {
    const Tensor noise = torch::randn(x.sizes()).to(x.options());
    x.mutable_grad() = (x.detach() - 1 + noise / 3) * factor(step);
    optimizer.step();
    EXPECT_EQ(optimizer.last_step().status, Status::Moved);
  }
  optimizer.eval();
  return (x - 1).square().mean().item<double>();
}

TEST_P(Averaging, OneWildGradientDoesNoLastingHarm) {
  const auto error_with = [&](int wild_step, double factor) {
    const Tensor x = parameter({8, 8}, torch::kFloat);
    const auto optimizer = make({x}, {{"averaging", true}});
    return error_after(*optimizer, x, 120,
                       [&](int step) { return step == wild_step ? factor : 1; });
  };
  const double usual = error_with(0, 1);
  for (const auto& [step, factor] : {std::pair(0, 1e6), {0, 1e30}, {5, 1e30}, {40, 1e3}}) {
    EXPECT_LT(error_with(step, factor), 2 * usual) << step << ' ' << factor;
  }
}

TEST_P(Averaging, ATinyOrHugeLossTrainsAsAnyOther) {
  const auto error_at = [&](int exponent) {
    const Tensor x = parameter({8, 8}, torch::kFloat);
    const auto optimizer = make({x}, {{"averaging", true}});
    return error_after(*optimizer, x, 40, [&](int /*step*/) { return std::ldexp(1.0, exponent); });
  };
  const double usual = error_at(0);
  for (const int exponent : {-100, -66, 100}) {
    EXPECT_NEAR(error_at(exponent), usual, 1e-3 * usual) << exponent;
  }
}

TEST(LoudTensor, DoesNotHoldTheOthersBack) {
  for (const std::string method : {"cacuadamw", "cacusoap"}) {
    // The side tensor starts far from its optimum, or at it, where every step does harm.
    const auto error_with = [&](double weight, double offset) {
      torch::manual_seed(0);
      const Tensor x = (torch::randn({8, 8}) / 3).requires_grad_();
      const Tensor side = (torch::randn({8, 8}) / 3).requires_grad_();
      const Tensor target = side.detach() + offset;
      const auto optimizer = make_optimizer(method, {x, side}, {{"averaging", true}});
      const auto error = [&] { return (x - 1).square().mean(); };
      ordinary_steps(
          *optimizer, [&] { return error() + weight * (side - target).abs().mean(); }, 200);
      optimizer->eval();
      return error().item<double>();
    };
    for (const double weight : {1e4, 1e8}) {
      EXPECT_LT(error_with(weight, 1), 1e-3) << method << weight;
      EXPECT_LT(error_with(weight, 1e-6), 1e-3) << method << weight;
    }
  }
}

TEST(QuietVector, IsNotAveraged) {
  torch::manual_seed(0);
  const std::vector<Tensor> x{torch::randn({8, 8}), torch::randn({8}), torch::randn({8})};
  CaCuSOAP optimizer(x);
  for (int step = 0; step < 400; ++step) {
    for (std::size_t i = 0; i < x.size(); ++i) {
      x[i].mutable_grad() = i < 2 ? x[i] + torch::randn_like(x[i]) : 1e-6 * torch::randn({8});
    }
    optimizer.step();
  }
  const Tensor held = x[2].clone();
  optimizer.eval();
  EXPECT_LT((x[2] - held).abs().max().item<double>(), optimizer.last_step().step_size);
}

}  // namespace
}  // namespace cacute::testing
