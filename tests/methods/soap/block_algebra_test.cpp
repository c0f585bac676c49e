#include "methods/soap/block_algebra.h"

#include "support/helpers.h"

namespace cacute::testing {
namespace {

using detail::BlockedPart;
using detail::BlockedShape;
using detail::Factors;

/// The block-diagonal matrix of one matrix's side, without the padding.
Tensor dense_side(const Tensor& blocks, std::int64_t length) {
  return torch::block_diag(blocks.unbind()).slice(0, 0, length).slice(1, 0, length);
}

TEST(BlockAlgebra, AnyPartGivesWhatDenseMatricesWithZerosForTheRestGive) {
  torch::manual_seed(0);
  const auto up_to = [](std::int64_t most) {
    return torch::randint(most + 1, {}).item<std::int64_t>();
  };
  for (int trial = 0; trial < 60; ++trial) {
    const std::int64_t count = trial % 2 == 0 ? 1 : 3;
    const std::int64_t rows = 2 + up_to(20);
    const std::int64_t columns = 17 + up_to(10);
    const BlockedShape shape({count, rows, columns}, 2 + up_to(10));
    BlockedPart part{shape, up_to(count - 1), 1, count == 1 ? up_to(rows - 1) : 0, rows};
    part.rows = count == 1 ? 1 + up_to(rows - part.first_row - 1) : rows;
    const Tensor vectors = torch::randn({2, shape.factor_entries()}, torch::kDouble);
    const Factors factors = Factors::of(vectors.unbind(), shape);
    ASSERT_TRUE(same_bits(factors.vectors(shape), vectors));

    const std::vector<Tensor> held = torch::randn({2, part.rows, columns}, torch::kDouble).unbind();
    const std::vector<Tensor> turned = rotated(held, factors, part);
    const Factors grams = gram_blocks(held, Factors::of(vectors.square().unbind(), shape), part);
    for (std::int64_t i = 0; i < 2; ++i) {
      const std::int64_t matrix = i * count + part.first_matrix;
      const Tensor whole = torch::zeros({rows, columns}, torch::kDouble);
      whole.narrow(0, part.first_row, part.rows).copy_(held[i]);
      const Tensor left = dense_side(factors.rows[matrix], rows);
      const Tensor right = dense_side(factors.columns[matrix], columns);
      EXPECT_TRUE(torch::allclose(
          turned[i], left.t().mm(whole).mm(right).narrow(0, part.first_row, part.rows)));
      const auto weights = [](const Tensor& blocks, std::int64_t length) {
        const Tensor variances = blocks.diagonal(0, -2, -1).flatten().square();
        return (0.01 / (variances / variances.mean() + 0.01)).slice(0, 0, length).diag();
      };
      const Tensor of_rows = whole.mm(weights(factors.columns[matrix], columns)).mm(whole.t());
      const Tensor of_columns = whole.t().mm(weights(factors.rows[matrix], rows)).mm(whole);
      EXPECT_TRUE(torch::allclose(dense_side(grams.rows[matrix], rows), of_rows * left.ne(0)));
      EXPECT_TRUE(
          torch::allclose(dense_side(grams.columns[matrix], columns), of_columns * right.ne(0)));
    }
  }
}

TEST(BlockAlgebra, RefreshesFindTheEigenvectorsAtAnyScale) {
  torch::manual_seed(0);
  const Tensor eigenvectors = std::get<0>(torch::linalg_qr(torch::randn({5, 5})));
  const Tensor statistics = (eigenvectors * torch::logspace(0, -3, 5)).mm(eigenvectors.t());
  for (const double scale : {1e-30, 1.0, 1e30}) {
    Tensor basis = torch::eye(5);
    for (int refresh = 0; refresh < 20; ++refresh) {
      basis = detail::refreshed(basis, basis.t().mm(statistics).mm(basis) * scale);
    }
    EXPECT_TRUE(torch::allclose(basis.t().mm(eigenvectors).abs(), torch::eye(5), 0, 1e-3)) << scale;
  }
}

TEST(BlockAlgebra, OnlyABlockThatIsZeroOrNotFiniteKeepsItsBasis) {
  torch::manual_seed(0);
  const Tensor bases = std::get<0>(torch::linalg_qr(torch::randn({4, 3, 3})));
  const Tensor roots = torch::randn({4, 3, 3});
  const Tensor statistics = roots.bmm(roots.mT());
  statistics[0].zero_();
  statistics[1][0][1].fill_(NAN);
  statistics[2][2][2].fill_(INFINITY);
  const Tensor next = detail::refreshed(bases, statistics);
  EXPECT_TRUE(same_bits(next.slice(0, 0, 3), bases.slice(0, 0, 3)));
  EXPECT_FALSE(torch::allclose(next[3].abs(), bases[3].abs()));
}

TEST(BlockedShape, BoundsTheMemoryAndLeavesTablesAndVectorsAlone) {
  const auto entries_of = [](at::IntArrayRef shape, std::int64_t block_size = 128) {
    return BlockedShape(shape, block_size).factor_entries();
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

}  // namespace
}  // namespace cacute::testing
