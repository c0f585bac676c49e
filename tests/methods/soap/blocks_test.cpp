#include "methods/soap/blocks.h"

#include "methods/soap/schedule.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

using detail::BlockedShape;

TEST(BlockedShape, BoundsTheMemoryAndLeavesTablesAndVectorsAlone) {
  const auto entries_of = [](at::IntArrayRef shape, std::int64_t block_size = 128) {
    return BlockedShape::chosen_for(shape, block_size).factor_entries();
  };
  EXPECT_EQ(entries_of({512, 2048}), (512 + 2048) * 128);
  EXPECT_EQ(entries_of({512, 2048}, 32), (512 + 2048) * 32);
  EXPECT_EQ(entries_of({4096, 14336}), (4096 + 14336) * 128);
  EXPECT_EQ(entries_of({8, 64, 32}), 8 * (64 + 32) * 32);
  EXPECT_EQ(entries_of({64, 16, 2, 2}), 2 * 64 * 64);
  EXPECT_EQ(entries_of({50257, 768}), 0);
  EXPECT_EQ(entries_of({1, 768, 1}), 0);
  EXPECT_EQ(entries_of({512, 512}, 1), 0);
}

TEST(BlockedShape, NoStateIsOverFourTimesAdamWsButForTheSampleOfASmallTensor) {
  torch::manual_seed(0);
  std::vector<std::vector<std::int64_t>> shapes{{4096, 4}, {16, 2, 1024}, {2, 2},
                                                {32, 32},  {45, 47},      {129, 129}};
  for (int trial = 0; trial < 60; ++trial) {
    const Tensor sides = torch::rand({2 + trial % 3}).mul_(trial % 3 == 0 ? 6 : 3).exp_().ceil_();
    shapes.emplace_back();
    for (const Tensor& side : sides.unbind()) {
      shapes.back().push_back(side.item<std::int64_t>());
    }
  }
  for (const std::vector<std::int64_t>& shape : shapes) {
    const Tensor x = torch::randn(shape);
    x.mutable_grad() = torch::randn(shape);
    CaCuSOAP optimizer({x});
    optimizer.step();
    std::size_t bytes = 0;
    const Snapshot snapshot = optimizer.snapshot();
    for (const auto& [name, tensor] : snapshot.parameters.at(0).tensors) {
      bytes += name == "start_sample" && x.numel() < 2048 ? 0 : tensor.nbytes();
    }
    EXPECT_LE(bytes, 4 * 2 * x.nbytes()) << x.sizes();
  }
}

TEST(SoapSchedule, EachMatrixKeepsItsIntervalAndNoStepHasMuchMoreThanItsShare) {
  std::vector<BlockedShape> shapes{BlockedShape::chosen_for({40, 512, 512}, 128)};
  for (int layer = 0; layer < 20; ++layer) {
    shapes.push_back(BlockedShape::chosen_for({512, 1024}, 128));
    shapes.push_back(BlockedShape::chosen_for({1024}, 128));
  }
  const std::vector<detail::Phase> phases = detail::phases_of(shapes);
  for (const auto& [first, interval] : {std::pair(5, 5), {51, 10}, {101, 20}, {100001, 20}}) {
    std::vector<std::int64_t> entries(interval);
    for (std::size_t i = 0; i < shapes.size(); ++i) {
      for (std::int64_t matrix = 0; matrix < shapes[i].matrices; ++matrix) {
        int observations = 0;
        int refreshes = 0;
        for (int step = 0; step < interval; ++step) {
          const detail::Duties duties =
              detail::Schedule{first + step, 5, phases[i]}.duties_of(matrix);
          EXPECT_TRUE(duties.observes || !duties.refreshes);
          observations += static_cast<int>(duties.observes);
          refreshes += static_cast<int>(duties.refreshes);
          entries[step] += duties.refreshes ? shapes[i].matrix_entries() : 0;
        }
        EXPECT_EQ(std::pair(observations, refreshes), std::pair(2, 1));
      }
    }
    EXPECT_THAT(entries, ::testing::Each(80 * 512 * 512 / interval));
  }
}

}  // namespace
}  // namespace cacute::testing
