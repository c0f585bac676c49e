#include "support/suites.h"
#include "tensors/named_rows.h"
#include "tensors/samples.h"
#include "vectors/algebra.h"

namespace cacute::testing {
namespace {

Tensor sparse_rows_of(const Tensor& table, const Tensor& rows) {
  return torch::embedding(table, rows, -1, false, /*sparse=*/true);
}

TEST(RowUpdates, OnlyNamedRowsMoveAndTheyLearn) {
  torch::manual_seed(0);
  for (const std::string method : {"cacuadam", "cacuadamw", "cacusoap"}) {
    const Tensor table = torch::randn({30, 4}).requires_grad_();
    const Tensor before = table.detach().clone();
    const auto optimizer =
        make_optimizer(method, {table}, {{"sparse_updates", true}, {"weight_decay", 1e-3}});
    for (int step = 0; step < 300; ++step) {
      // At a constant rate, Adam's direction keeps jittering, by rows or not.
      optimizer->param_groups()[0].options().set_lr(1 - step / 300.0);
      const Tensor rows = torch::randint(20, {5}, torch::kLong);
      ordinary_steps(
          *optimizer, [&] { return (sparse_rows_of(table, rows) - 1).square().sum(); }, 1);
    }
    optimizer->eval();
    EXPECT_TRUE(same_bits(table.slice(0, 20), before.slice(0, 20))) << method;
    EXPECT_LT((table.slice(0, 0, 20) - 1).square().mean().item<double>(), 0.02) << method;
  }
}

TEST(RowUpdates, ThePlainLoopAndThePortablePathAgreeInEveryDtype) {
  for (const torch::Dtype type : {torch::kDouble, torch::kFloat, torch::kBFloat16, torch::kHalf}) {
    for (const bool averaging : {false, true}) {
      const auto moves_of = [&](bool has_gaps) {
        torch::manual_seed(0);
        const Tensor start = torch::randn({30, 4}).to(type);
        const Tensor memory = torch::zeros({30, has_gaps ? 8 : 4}, type);
        const Tensor table = memory.slice(1, 0, 4).copy_(start).variable_data();
        CaCuAdamW optimizer({table}, CaCuAdamWOptions().sparse_updates(true).averaging(averaging));
        for (int step = 0; step < 40; ++step) {
          const Tensor rows = torch::randint(30, {1, 5}, torch::kLong);
          table.mutable_grad() =
              torch::sparse_coo_tensor(rows, torch::rand({5, 4}).to(type), {30, 4});
          optimizer.step();
        }
        return table.to(torch::kDouble) - start.to(torch::kDouble);
      };
      const Tensor expected = moves_of(true);
      const Tensor error = (moves_of(false) - expected).norm() / expected.norm();
      EXPECT_LT(error.item<double>(), type == torch::kDouble ? 1e-9 : 1e-3) << type << averaging;
    }
  }
}

TEST(RowUpdates, SampleOfNamedRowsIsThatOfTheWholeGradient) {
  torch::manual_seed(0);
  const torch::NoGradGuard no_grad;
  const CaCuAdamWOptions options;
  const detail::StateLayout layout{{}, {&detail::kRemainder}};
  for (const std::vector<std::int64_t>& shape :
       {std::vector<std::int64_t>{7, 3}, {5000, 4}, {40, 900}, {300, 5, 6}}) {
    const Tensor table = torch::randn(shape, torch::kDouble);
    Tensor gradient = torch::randn_like(table);
    gradient.index_fill_(0, torch::randint(shape[0], {shape[0]}, torch::kLong), 0);
    const Tensor start = torch::randn({detail::SampleGrid(table.numel()).count}, torch::kDouble);
    const auto gain_of = [&](const Tensor& given) {
      detail::ParameterView view;
      view.parameter = table;
      view.gradient = given;
      view.state = {layout, detail::FieldValues(layout), {options, 0, table, shape}};
      if (given.is_sparse()) {
        detail::take_named_rows(view);
      }
      detail::ParameterViews views({view});
      const detail::SampleProbe probe(views, {start}, {}, {});
      return probe.finish(detail::to_doubles(probe.unread()))[0][kernels::kGain];
    };
    EXPECT_NEAR(gain_of(gradient.to_sparse(1)), gain_of(gradient), 1e-8);
    EXPECT_NEAR(gain_of(gradient.to_sparse()), gain_of(gradient), 1e-8);
  }
}

}  // namespace
}  // namespace cacute::testing
