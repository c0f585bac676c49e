#include <ATen/Parallel.h>

#include "problems/encoding.h"
#include "problems/matrices/sparse_matrix.h"
#include "stand_in/stand_in_device.h"
#include "support/tables.h"

namespace cacute::testing {
namespace {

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

TEST(SparseDesign, ADeviceSumsALongColumnInPieces) {
  constexpr std::int64_t kRows = 70'000;
  torch::manual_seed(0);
  // A full column, which takes three rounds, an empty one, and two of other lengths.
  const Tensor dense = torch::randn({kRows, 4}, torch::kDouble) *
                       torch::rand({kRows, 4}).lt(torch::tensor({1.0, 0.0, 1e-3, 0.1}));
  const data::Table table = table_of(dense, 2);
  const problems::SparseMatrix columns(table.rows.transposed());
  for (const std::int64_t width : {1, 3}) {
    const Tensor r = torch::randn({kRows, width}, torch::kDouble).squeeze();
    take_device_counts();
    Tensor product;
    columns.multiply(r.to(stand_in_device()), product);
    EXPECT_EQ(take_device_counts().longest_bag, 256);
    EXPECT_TRUE(close(product.cpu(), dense.t().matmul(r)));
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

}  // namespace
}  // namespace cacute::testing
