#include <ATen/Parallel.h>
#include <gtest/gtest.h>

int main(int argc, char** argv) {
  testing::InitGoogleTest(&argc, argv);
  // CTest runs suites side by side, and idle OpenMP threads would spin against each other.
  at::set_num_threads(1);
  const int status = RUN_ALL_TESTS();
  const testing::UnitTest& tests = *testing::UnitTest::GetInstance();
  constexpr int kSkipped = 77;
  return status == 0 && tests.skipped_test_count() > 0 && tests.successful_test_count() == 0
             ? kSkipped
             : status;
}
