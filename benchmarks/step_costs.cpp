#include <ATen/ATen.h>
#include <cacute/methods/cacuadgd.h>
#include <fmt/format.h>
#include <torch/csrc/autograd/autograd.h>

#include <algorithm>
#include <functional>
#include <vector>

#include "base/median.h"
#include "benchmarks.h"
#include "problems/networks.h"
#include "problems/problem_objective.h"

namespace cacute::benchmarks {
namespace {

/// Alternates the two, so that a busy machine slows both alike, and prints their medians.
void print_side_by_side(const std::function<void()>& step, const std::function<void()>& floor) {
  constexpr int kRounds = 401;
  std::vector<double> step_seconds;
  std::vector<double> floor_seconds;
  for (int round = 0; round < kRounds; ++round) {
    const Stopwatch clock;
    step();
    step_seconds.push_back(clock.seconds());
    floor();
    floor_seconds.push_back(clock.seconds() - step_seconds.back());
  }
  fmt::print(R"({{"step": {}, "floor": {}}})", detail::median_of(step_seconds),
             detail::median_of(floor_seconds));
}

}  // namespace

void time_mlp_step() {
  at::manual_seed(0);
  torch::nn::Sequential network = problems::make_network({"mlp", 28, 28, 10});
  const std::vector<at::Tensor> parameters = network->parameters();
  const at::Tensor images = at::rand({256, 1, 28, 28});
  const at::Tensor labels = at::randint(10, {256}, at::kLong);
  const auto closure = [&] { return at::cross_entropy_loss(network->forward(images), labels); };
  CaCuAdGD optimizer(parameters);
  print_side_by_side(
      [&] { optimizer.step(closure); },
      [&] {
        const auto gradients = torch::autograd::grad({closure()}, parameters, {}, true, true);
        torch::autograd::grad(gradients, parameters, gradients, false);
        for (int trial = 0; trial < optimizer.last_step().evaluations.loss; ++trial) {
          closure();
        }
      });
}

void time_closed_form_step(const std::string& problem_name) {
  const problems::LinearProblem problem = load_problem(problem_name);
  const at::Tensor x = problem.start.clone().requires_grad_();
  const auto objective = problems::closed_form_objective(problem);
  CaCuAdGD optimizer({x});
  const at::Tensor weights = problem.weights(x.detach());
  at::Tensor scores;
  print_side_by_side([&] { optimizer.step(*objective); },
                     [&] {
                       problem.design->multiply(weights, scores);
                       problem.design->multiply_transposed(scores);
                     });
}

}  // namespace cacute::benchmarks
