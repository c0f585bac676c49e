#include "vectors/vector_pool.h"

#include "support/suites.h"

namespace cacute::testing {
namespace {

TEST(VectorPool, HandsOutMemoryAgainOnlyWhenNothingRefersToIt) {
  detail::VectorPool pool;
  const detail::VectorPool::Scope scope(pool, 8);
  const auto take = [] { return detail::blank_vector(8, torch::kDouble); };
  Tensor view = take().narrow(0, 0, 2);
  const void* address = view.data_ptr();
  const Tensor other = take();
  EXPECT_NE(other.data_ptr(), address);
  view.reset();
  EXPECT_NE(detail::blank_vector(8, torch::kFloat).data_ptr(), address);
  EXPECT_NE(detail::blank_vector(7, torch::kDouble).data_ptr(), address);
  EXPECT_EQ(take().data_ptr(), address);
}

TEST_P(EveryMethodOnHost, LaterStepsLeaveKeptGradientsAlone) {
  const Tensor x = parameter();
  const auto optimizer = make({x}, {{"lr", 0.05}});
  std::vector<Tensor> kept;
  std::vector<Tensor> copies;
  for (int step = 0; step < 20; ++step) {
    optimizer->step([&] { return bowl(x); });
    kept.push_back(x.grad().detach());
    copies.push_back(x.grad().clone());
  }
  EXPECT_TRUE(same_bits(torch::cat(kept), torch::cat(copies)));
}

}  // namespace
}  // namespace cacute::testing
