#include "problems/encoding.h"
#include "problems/networks.h"
#include "problems/optimality.h"
#include "problems/problem_objective.h"
#include "program/meters/host_memory.h"
#include "stand_in/stand_in_device.h"
#include "support/tables.h"

namespace cacute::testing {
namespace {

TEST(ClosedForm, StepsAllocateNoVectorOverTheRowsOrTheParameters) {
  constexpr std::int64_t kSize = 600;
  torch::manual_seed(0);
  const data::Table table = table_of(random_sparse(kSize, kSize), 2);
  const auto problem = problems::Encoding::fit(table, {}).problem(table, 1e-4, torch::kDouble);
  for (const std::string method : {"cacuadgd", "caculbfgs"}) {
    const auto objective = problems::closed_form_objective(problem);
    const auto optimizer =
        make_optimizer(method, {problem.start.clone().requires_grad_()},
                       {{"max_iter", std::int64_t{1}}, {"history_size", std::int64_t{5}}});
    for (int step = 0; step < 20; ++step) {
      optimizer->step(*objective);
    }
    const cli::HostMemoryMeter meter;
    optimizer->step(*objective);
    EXPECT_EQ(optimizer->last_step().status, Status::Moved);
    EXPECT_LT(meter.peak_bytes(), kSize * sizeof(double)) << method;
  }
}

TEST(ClosedForm, MatchesAutogradOnEveryDevice) {
  torch::manual_seed(0);
  std::vector<torch::Device> devices{torch::kCPU, stand_in_device()};
  if (torch::cuda::is_available()) {
    devices.emplace_back("cuda:0");
  }
  for (const torch::Device& device : devices) {
    const torch::TensorOptions options = torch::device(device).dtype(torch::kDouble);
    std::vector<problems::LinearProblem> cases{problems::log_sum_exp_problem(0.5, 1, options)};
    for (const int classes : {2, 3}) {
      const data::Table table = table_of(random_sparse(700, 5), classes);
      const auto encoding = problems::Encoding::fit(table, {true, true, {}});
      for (const std::vector<double>& weights : {std::vector<double>{}, {0.3, 20, 0}}) {
        cases.push_back(encoding.problem(table, 0.1, options, weights));
        cases.push_back(cases.back().select({3, 1, 4, 15, 9}));
      }
    }
    for (const problems::LinearProblem& problem : cases) {
      for (const double scale : {0.1, 100.0}) {
        const torch::NoGradGuard no_grad;
        const Tensor x = (scale * torch::randn(problem.start.sizes())).to(options);
        const Tensor d = torch::randn(x.sizes()).to(options);
        const auto closed = problems::closed_form_objective(problem);
        const auto automatic = problems::autograd_objective(problem);
        const Tensor product = automatic->hessian_product(x, d);
        EXPECT_TRUE(close(closed->evaluate(x).loss, automatic->evaluate(x).loss));
        EXPECT_TRUE(close(closed->evaluate(x).gradient, automatic->evaluate(x).gradient));
        EXPECT_TRUE(close(closed->hessian_product(x, d), product));
        EXPECT_TRUE(close(closed->hessian(x).mv(d), product));
        EXPECT_TRUE((closed->hessian_diagonal(x) >= closed->hessian(x).diagonal() - 1e-12)
                        .all()
                        .item<bool>());
        const auto ray = closed->ray(x, d);
        const Tensor end = x - 0.3 * d;
        EXPECT_TRUE(close(ray->curvature(), d.dot(product)));
        EXPECT_TRUE(close(ray->loss(0.3), problem.loss(end)));
        ray->arrive(0.3, end);
        EXPECT_TRUE(close(closed->evaluate(end).gradient, automatic->evaluate(end).gradient));

        const Tensor change = (closed->hessian(x + 0.01 * d) - closed->hessian(x)).cpu();
        EXPECT_LE(torch::linalg_svdvals(change)[0].item<double>(),
                  2 * problem.cubic_coefficient() * 0.01 * d.norm().item<double>());
      }
    }
  }
}

TEST(ClosedForm, AWholeClassWeightRepeatsItsRows) {
  torch::manual_seed(0);
  for (const int classes : {2, 3}) {
    const data::Table table = table_of(random_sparse(700, 5), classes);
    const auto encoding = problems::Encoding::fit(table, {});
    const std::vector<double> weights{3, 1, 0};
    const Tensor places = encoding.classes(table);
    std::vector<std::int64_t> repeated;
    for (std::int64_t row = 0; row < 700; ++row) {
      repeated.insert(repeated.end(), static_cast<std::size_t>(weights[places[row].item<int>()]),
                      row);
    }
    for (const auto type : {torch::kDouble, torch::kFloat}) {
      const auto weighted = encoding.problem(table, 0, type, weights);
      const Tensor x = torch::randn_like(weighted.start);
      const auto ours = problems::closed_form_objective(weighted)->evaluate(x);
      const auto plain =
          problems::closed_form_objective(encoding.problem(table, 0, type).select(repeated))
              ->evaluate(x);
      const double growth = static_cast<double>(repeated.size()) / 700;
      EXPECT_TRUE(torch::allclose(ours.loss, plain.loss * growth, 1e-5, 1e-6));
      EXPECT_TRUE(torch::allclose(ours.gradient, plain.gradient * growth, 1e-5, 1e-6));
    }
  }
}

TEST(Encoding, StandardizingGivesTheSameFeaturesAtAnyScale) {
  torch::manual_seed(0);
  const Tensor dense = torch::randn({20, 3}, torch::kDouble) + 2;
  const auto standardized = [&](double scale) {
    const data::Table table = table_of(dense * scale, 2);
    return problems::Encoding::fit(table, {false, true, {}})
        .design(table, torch::kDouble)
        ->scores(torch::eye(3, torch::kDouble));
  };
  for (const double scale : {1e-300, 1e-170, 1e160, 1e307}) {
    EXPECT_TRUE(close(standardized(scale), standardized(1))) << scale;
  }
}

TEST(Optimality, IsNotClaimedWhenTheProductsSettleNothing) {
  torch::manual_seed(0);
  const data::Table table = table_of(torch::randn({200, 30}, torch::kDouble), 2);
  const auto problem = problems::Encoding::fit(table, {}).problem(table, 1e-3, torch::kDouble);
  const auto is_optimum = [&](const Tensor& x, int products) {
    return problems::is_optimum_to_rounding(problem, x, -Range::kInfinity, Range::kInfinity,
                                            products);
  };
  EXPECT_FALSE(is_optimum(problem.start, 0));
  const Tensor x = problem.start.clone().requires_grad_();
  const Warnings of_stalling;
  CaCuLBFGS({x}, CaCuLBFGSOptions().max_iter(500)).step(*problems::closed_form_objective(problem));
  EXPECT_TRUE(is_optimum(x.detach(), 200));
}

TEST(Networks, TrainOnTheStandInDevice) {
  torch::manual_seed(0);
  const Tensor images = torch::rand({8, 1, 6, 6}).to(stand_in_device());
  const Tensor labels = torch::arange(8).remainder(2).to(stand_in_device());
  for (const std::string kind : {"mlp", "cnn"}) {
    torch::nn::Sequential network = problems::make_network({kind, 6, 6, 2});
    problems::place_network(network, images.options());
    CaCuAdam optimizer(network->parameters());
    optimizer.preserve_buffers(network);
    EXPECT_TRUE(trains(
        optimizer, [&] { return torch::cross_entropy_loss(network->forward(images), labels); }));
  }
}

}  // namespace
}  // namespace cacute::testing
