#include <ATen/Parallel.h>

#include "problems/encoding.h"
#include "problems/networks.h"
#include "problems/problem_objective.h"
#include "program/meters/host_memory.h"
#include "support/helpers.h"
#include "support/stand_in_device.h"

namespace cacute::testing {
namespace {

data::Table table_of(const Tensor& dense, int classes) {
  data::Table table;
  table.rows.columns = dense.size(1);
  table.zero_index_line = 1;
  const auto entries = dense.accessor<double, 2>();
  for (std::int64_t row = 0; row < dense.size(0); ++row) {
    for (std::int64_t column = 0; column < dense.size(1); ++column) {
      if (entries[row][column] != 0) {
        table.rows.add(column, entries[row][column]);
      }
    }
    table.rows.end_row();
    table.labels.push_back(static_cast<double>(row % classes));
    table.label_lines[table.labels.back()] = 1;
  }
  return table;
}

Tensor random_sparse(std::int64_t rows, std::int64_t columns) {
  return torch::randn({rows, columns}, torch::kDouble) * torch::rand({rows, columns}).lt(0.6);
}

bool close(const Tensor& a, const Tensor& b) {
  return torch::allclose(a.cpu(), b.cpu(), 1e-9, 1e-11);
}

TEST(SparseDesign, ProductsMatchDenseOnesOnSeveralThreads) {
  at::set_num_threads(3);
  torch::manual_seed(0);
  for (const bool is_binary : {false, true}) {
    for (const bool standardize : {false, true}) {
      Tensor dense =
          is_binary ? random_sparse(2000, 70).ne(0).to(torch::kDouble) : random_sparse(2000, 70);
      const data::Table table = table_of(dense, 2);
      const auto design =
          problems::Encoding::fit(table, {false, standardize, {}}).design(table, torch::kDouble);
      dense = standardize ? (dense - dense.mean(0)) / dense.std(0, /*unbiased=*/false) : dense;
      for (const std::int64_t width : {1, 3, 47}) {
        const Tensor x = torch::randn({70, width}, torch::kDouble).squeeze();
        const Tensor r = torch::randn({2000, width}, torch::kDouble).squeeze();
        EXPECT_TRUE(close(design->scores(x), dense.matmul(x)));
        EXPECT_TRUE(close(design->multiply_transposed(r), dense.t().matmul(r)));
        EXPECT_TRUE(close(design->multiply_squares_transposed(r), dense.square().t().matmul(r)));
      }
      const Tensor weights = torch::rand({2000}, torch::kDouble);
      EXPECT_TRUE(close(design->gram(weights), (dense.t() * weights).mm(dense)));
      EXPECT_NEAR(design->largest_row_norm(), dense.norm(2, 1).max().item<double>(), 1e-10);
      EXPECT_NEAR(design->squared_spectral_norm(torch::kDouble) /
                      torch::linalg_svdvals(dense)[0].square().item<double>(),
                  1, 1e-4);
    }
  }
  at::set_num_threads(1);
}

TEST(SparseDesign, VeryWideProductsMatchDenseOnes) {
  constexpr std::int64_t kColumns = 140'000;
  torch::manual_seed(0);
  // A long row, short ones, and an empty one at the end, past which nothing may be read.
  const Tensor densities = torch::tensor({1e-3, 1e-4, 1e-4, 0.0}).unsqueeze(1);
  const Tensor entries = random_sparse(4, kColumns) * torch::rand({4, kColumns}).lt(densities);
  for (const Tensor& dense : {entries, entries.ne(0).to(torch::kDouble)}) {
    const data::Table table = table_of(dense, 2);
    const auto design = problems::Encoding::fit(table, {}).design(table, torch::kDouble);
    const Tensor x = torch::randn({kColumns}, torch::kDouble);
    EXPECT_TRUE(close(design->scores(x), dense.mv(x)));
  }
}

// A resumed run sorts its rows at another step than the run that it continues.
TEST(SparseDesign, SortingTheRowsChangesNoBit) {
  torch::manual_seed(0);
  const Tensor entries =
      random_sparse(5000, 130) * torch::rand({5000, 130}).lt(torch::rand({5000, 1}));
  for (const Tensor& dense : {entries, entries.ne(0).to(torch::kDouble)}) {
    const data::Table table = table_of(dense, 2);
    const auto design = problems::Encoding::fit(table, {}).design(table, torch::kDouble);
    const Tensor x = torch::randn({130}, torch::kDouble);
    const Tensor first = design->scores(x);
    EXPECT_TRUE(close(first, dense.mv(x)));
    for (int product = 0; product < 20; ++product) {
      ASSERT_TRUE(same_bits(design->scores(x), first)) << product;
    }
  }
}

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
      cases.push_back(
          problems::Encoding::fit(table, {true, true, {}}).problem(table, 0.1, options));
      cases.push_back(cases.back().select({3, 1, 4, 15, 9}));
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

TEST(Networks, TrainOnTheStandInDevice) {
  torch::manual_seed(0);
  const Tensor images = torch::rand({8, 1, 6, 6}).to(stand_in_device());
  const Tensor labels = torch::arange(8).remainder(2).to(stand_in_device());
  for (const std::string kind : {"mlp", "cnn"}) {
    torch::nn::Sequential network = problems::make_network({kind, 6, 6, 2});
    problems::place_network(network, images.options());
    CaCuAdam optimizer(network->parameters());
    optimizer.preserve_buffers(network->buffers());
    EXPECT_TRUE(trains(
        optimizer, [&] { return torch::cross_entropy_loss(network->forward(images), labels); }));
  }
}

}  // namespace
}  // namespace cacute::testing
