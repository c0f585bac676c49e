#include "support/suites.h"
#include "tensors/named_rows.h"
#include "tensors/samples.h"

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
    const auto optimizer = make_optimizer(
        method, {table},
        {{"sparse_updates", true}, {"weight_decay", 1e-3}, {"cubic_coefficient", 0.0}});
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

TEST(RowUpdates, SampleOfNamedRowsIsThatOfTheWholeGradient) {
  torch::manual_seed(0);
  const torch::NoGradGuard no_grad;
  const CaCuAdamWOptions options;
  const detail::StateLayout layout{{}, {}, {&detail::kRemainder}};
  for (const std::vector<std::int64_t>& shape :
       {std::vector<std::int64_t>{7, 3}, {5000, 4}, {40, 900}, {300, 5, 6}}) {
    const Tensor table = torch::randn(shape, torch::kDouble);
    Tensor gradient = torch::randn_like(table);
    gradient.index_fill_(0, torch::randint(shape[0], {shape[0]}, torch::kLong), 0);
    const Tensor start = torch::randn({detail::SampleGrid(table.numel()).count}, torch::kDouble);
    const auto gain_of = [&](const Tensor& given) {
      detail::Slot slot;
      slot.parameter = table;
      slot.gradient = given;
      slot.state = {layout, detail::FieldValues(layout), {options, 0, table, shape}};
      if (given.is_sparse()) {
        detail::take_named_rows(slot);
      }
      const detail::Slots slots({slot});
      detail::DisplacementProbe probe(slots, {start}, {true});
      for (std::size_t i = 0; i < detail::chunks_of(slots, slots.on_host()).size(); ++i) {
        probe.visit(i);
      }
      const Tensor& unread = probe.unread();
      const double* first = unread.defined() ? unread.data_ptr<double>() : nullptr;
      return probe.finish({first, first + (unread.defined() ? unread.numel() : 0)}).gains[0];
    };
    EXPECT_NEAR(gain_of(gradient.to_sparse(1)), gain_of(gradient), 1e-8);
    EXPECT_NEAR(gain_of(gradient.to_sparse()), gain_of(gradient), 1e-8);
  }
}

}  // namespace
}  // namespace cacute::testing
