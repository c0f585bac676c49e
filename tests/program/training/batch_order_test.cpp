#include "program/training/batch_order.h"

#include <gtest/gtest.h>

#include <set>

namespace cacute::testing {
namespace {

TEST(BatchOrder, EachEpochIsANewShuffleWithoutRepeats) {
  cli::BatchOrder order(11, 5, 0);
  std::set<std::int64_t> seen;
  for (const std::int64_t step : {0, 1}) {
    const std::vector<std::int64_t> batch = order.batch(step);
    seen.insert(batch.begin(), batch.end());
  }
  EXPECT_EQ(seen.size(), 10U);
  EXPECT_NE(order.batch(2), order.batch(0));
  EXPECT_EQ(order.batch(7), cli::BatchOrder(11, 5, 0).batch(7));
}

}  // namespace
}  // namespace cacute::testing
