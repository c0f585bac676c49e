#include <ATen/ATen.h>
#include <cacute/methods/caculbfgs.h>
#include <fmt/ranges.h>
#include <torch/optim/lbfgs.h>

#include <array>
#include <map>
#include <vector>

#include "benchmarks.h"
#include "closures.h"

namespace cacute::benchmarks {
namespace {

struct Finished {};

/// LBFGS ignores pairs with ⟨s, y⟩ under 1e-10, and stalls short of the target unless it is scaled.
constexpr double kLossScale = 0x1p40;

/// One long call of `step`, which the closure ends, and another only if the optimizer gives up.
/// A history of 0 stands for CaCuLBFGS.
std::vector<std::array<double, 2>> race(const Fit& problem, std::int64_t history, double target,
                                        double time_limit) {
  constexpr std::int64_t kEndless = 1'000'000;
  std::vector<at::Tensor> x = problem.start;
  for (at::Tensor& parameter : x) {
    parameter = parameter.clone().requires_grad_();
  }
  std::unique_ptr<torch::optim::Optimizer> optimizer;
  if (history == 0) {
    optimizer = std::make_unique<CaCuLBFGS>(x, CaCuLBFGSOptions().max_iter(kEndless));
  } else {
    optimizer = std::make_unique<torch::optim::LBFGS>(x, torch::optim::LBFGSOptions()
                                                             .max_iter(kEndless)
                                                             .history_size(history)
                                                             .tolerance_grad(0)
                                                             .tolerance_change(1e-18)
                                                             .line_search_fn("strong_wolfe"));
  }
  std::vector<std::array<double, 2>> lows;
  const Stopwatch clock;
  const auto closure = [&] {
    for (const at::Tensor& parameter : x) {
      parameter.mutable_grad().reset();
    }
    at::Tensor loss = problem.loss(x) * kLossScale;
    loss.backward();
    if (const auto value = loss.item<double>() / kLossScale;
        lows.empty() || value < lows.back()[1]) {
      lows.push_back({clock.seconds(), value});
    }
    if (lows.back()[1] <= target || clock.seconds() > time_limit) {
      throw Finished();
    }
    return loss;
  };
  try {
    while (true) {
      optimizer->step(closure);
    }
  } catch (const Finished&) {
    return lows;
  }
}

}  // namespace

void race_lbfgs(const std::string& problem_name, int seed, double target, double time_limit) {
  const Fit problem = load_fit(problem_name, seed);
  race(problem, 10, target, 0.1);  // Warms up, and builds the transposed matrix for all.
  const std::map<std::string, std::int64_t> histories{
      {"CaCuLBFGS", 0}, {"LBFGS-10", 10}, {"LBFGS-100", 100}};
  std::map<std::string, std::vector<std::vector<std::array<double, 2>>>> results;
  std::map<std::string, double> spent;
  for (int repeat = 0; repeat < 7; ++repeat) {
    for (const auto& [name, history] : histories) {
      if (spent[name] < time_limit) {
        const Stopwatch clock;
        results[name].push_back(race(problem, history, target, time_limit));
        spent[name] += clock.seconds();
      }
    }
  }
  fmt::print("{}", results);
}

}  // namespace cacute::benchmarks
