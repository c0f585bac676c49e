#include "program/meters/host_memory.h"
#include "support/suites.h"

namespace cacute::testing {
namespace {

TEST_P(EveryMethod, MicroBatchesMatchOneLargeBatch) {
  const Tensor inputs = random({12, 4});
  const auto loss_on = [](const Tensor& rows, const Tensor& x) {
    return torch::softplus(rows.mv(x)).mean() + bowl(x) / 10;
  };
  const Tensor whole = parameter();
  const Tensor x = parameter();
  Batches batches;
  for (const Tensor& rows : inputs.split_with_sizes({7, 1, 4})) {
    batches.add([&, rows] { return loss_on(rows, x); }, static_cast<double>(rows.size(0)));
  }
  const auto optimizer = make({x});
  std::vector<double> losses(4);
  for (double& loss : losses) {
    loss = optimizer->step(batches).item<double>();
  }
  EXPECT_TRUE(all_near(losses,
                       losses_of(
                           *make({whole}), [&] { return loss_on(inputs, whole); }, 4),
                       1e-9));
}

TEST(Batches, CurvatureMayComeFromAnotherBatch) {
  const Tensor x = torch::ones({2}, torch::kDouble).requires_grad_();
  CaCuSGD optimizer({x}, CaCuSGDOptions().cubic_coefficient(10));
  optimizer.step(Batches().add([&] { return 2 * x.square().sum(); }).curvature_from([&] {
    return 5 * x.square().sum();
  }));
  EXPECT_NEAR(optimizer.last_step().curvature, 10, 1e-12);
  EXPECT_NEAR(x[0].item<double>(), 1 - 0.1 * 4, 1e-12);
}

TEST(Batches, BadInputIsRefused) {
  CaCuSGD optimizer({torch::ones({2}, torch::requires_grad())});
  EXPECT_THAT(error_of([&] { optimizer.step(Batches()); }), HasSubstr("empty"));
  EXPECT_THAT(error_of([] { Batches().add([] { return Tensor(); }, 0); }), HasSubstr("weight"));
}

TEST(Batches, OnlyOneGraphIsAliveAtATime) {
  torch::manual_seed(0);
  const Tensor inputs = torch::randn({4096, 8});
  const auto peak_with = [&](std::int64_t parts) {
    const Tensor weights = (torch::ones({8, 64}) / 8).requires_grad_();
    Batches batches;
    for (const Tensor& rows : inputs.chunk(parts)) {
      batches.add([=] { return rows.mm(weights).tanh().square().mean(); });
    }
    const cli::HostMemoryMeter meter;
    CaCuAdGD({weights}).step(batches);
    return meter.peak_bytes();
  };
  EXPECT_LT(peak_with(8), peak_with(1) / 6);
}

class LongRun : public ::testing::TestWithParam<std::tuple<std::string, bool>> {};

TEST_P(LongRun, MemoryIsFlat) {
  const auto& [method, with_closure] = GetParam();
  const Warnings quiet;
  const cli::HostMemoryMeter meter;
  const Tensor x = torch::zeros({2}, torch::kDouble).requires_grad_();
  const auto optimizer = make_optimizer(method, {x}, {{"history_size", std::int64_t{4}}});
  std::int64_t early_bytes = 0;
  // The count is exact, so a leak shows at once. The whole length takes minutes over all methods.
  const bool is_long =
      method == "cacuadgd" || method == "cacusgd" || std::getenv("CACUTE_LONG_TESTS") != nullptr;
  for (int step = 0; step < (is_long ? 10000 : 300); ++step) {
    // The minimum keeps moving, so that the steps do real work.
    const auto closure = [&] { return (x - (step % 2)).square().sum(); };
    if (with_closure) {
      optimizer->step(closure);
    } else {
      optimizer->zero_grad();
      closure().backward({}, true, /*create_graph=*/true);
      optimizer->step();
    }
    early_bytes = step < 100 ? std::max(early_bytes, meter.live_bytes()) : early_bytes;
  }
  EXPECT_LE(meter.live_bytes(), early_bytes);
}

INSTANTIATE_TEST_SUITE_P(Closure, LongRun,
                         ::testing::Combine(::testing::ValuesIn(method_names()),
                                            ::testing::Values(true)));
INSTANTIATE_TEST_SUITE_P(Graph, LongRun,
                         ::testing::Combine(::testing::Values("cacusgd", "cacuadam", "cacuadamw"),
                                            ::testing::Values(false)));

}  // namespace
}  // namespace cacute::testing
