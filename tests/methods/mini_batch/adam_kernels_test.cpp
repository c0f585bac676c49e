#include "methods/mini_batch/adam_kernels.h"

#include <ATen/Parallel.h>

#include "support/helpers.h"

namespace cacute::testing {
namespace {

TEST(AdamKernels, MatchTheFormulasAndLeaveTheOldMoments) {
  torch::manual_seed(0);
  at::set_num_threads(3);
  for (const auto type : {torch::kFloat, torch::kDouble}) {
    const double tolerance = type == torch::kFloat ? 1e-5 : 1e-13;
    const auto is_close = [&](const Tensor& a, const Tensor& b) {
      return torch::allclose(a, b, tolerance, tolerance);
    };
    // The last size is shared out among threads.
    for (const std::int64_t size : {1, 7, 64, 100'003}) {
      const Tensor x = torch::randn({size}, type);
      const Tensor strided_gradient = torch::randn({size, 2}, type).select(1, 0);
      const detail::AdamMoments old{torch::randn({size}, type), torch::rand({size}, type)};
      const detail::AdamMoments next = detail::averaged(old, strided_gradient, 0.8, 0.95);
      EXPECT_TRUE(is_close(next.mean, 0.8 * old.mean + 0.2 * strided_gradient));
      EXPECT_TRUE(
          is_close(next.mean_square, 0.95 * old.mean_square + 0.05 * strided_gradient.square()));

      const detail::AdamDenominator denominator{next.mean_square, 0.25};
      const Tensor expected = next.mean / (next.mean_square.sqrt() + 0.25);
      EXPECT_TRUE(is_close(detail::quotient(next.mean, denominator), expected));
      EXPECT_TRUE(is_close(detail::add_quotient(x, next.mean, denominator, -3), x - 3 * expected));
    }
  }
  at::set_num_threads(1);
}

TEST(AdamKernels, GiveTheSameBitsWhereverAStretchBegins) {
  torch::manual_seed(1);
  const Tensor values = torch::rand({4, 200});
  const auto step_from = [&](std::int64_t first) {
    const Tensor rows = values.slice(1, first);
    const detail::AdamMoments next = detail::averaged({rows[0], rows[1]}, rows[2], 0.9, 0.999);
    return detail::add_quotient(rows[3], next.mean, {next.mean_square, 1e-6}, -0.3);
  };
  const Tensor whole = step_from(0);
  for (std::int64_t first = 1; first < 200; ++first) {
    EXPECT_TRUE(torch::equal(step_from(first), whole.slice(0, first))) << first;
  }
}

}  // namespace
}  // namespace cacute::testing
