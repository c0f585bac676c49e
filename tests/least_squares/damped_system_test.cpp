#include "least_squares/damped_system.h"

#include "stand_in/stand_in_device.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

/// Jᵀ of three fits, with singular values from 1 down to `least`.
Tensor graded_columns(std::int64_t n, std::int64_t m, double least) {
  const auto [left, values, right] =
      torch::linalg_svd(torch::randn({3, n, m}, torch::kDouble), false);
  return (left * torch::logspace(0, std::log10(least), values.size(1), 10, torch::kDouble))
      .bmm(right)
      .contiguous();
}

Tensor step_by_svd(const Tensor& columns, const Tensor& units, double damping, const Tensor& b) {
  const auto [left, values, right] = torch::linalg_svd(columns * units.unsqueeze(2), false);
  const Tensor filtered =
      right.bmm(b.unsqueeze(2)) * (values / (values.square() + damping)).unsqueeze(2);
  return -left.bmm(filtered).squeeze(2) * units;
}

TEST(DampedSystem, StepsKeepTheDigitsThatSquaringWouldLose) {
  torch::manual_seed(0);
  detail::RareChecks checks;
  for (const bool is_small : {true, false}) {
    for (const auto& [n, m] : {std::pair(5, 17), {12, 4}, {6, 6}, {1, 1}}) {
      for (const auto& [least, damping] : {std::pair(0.1, 1e-3), {0.1, 1e-30}, {1e-10, 1e-24}}) {
        const Tensor columns = graded_columns(n, m, least);
        const Tensor units = 1 + torch::rand({3, n}, torch::kDouble);
        // An entry that a bound holds.
        units[2][0].mul_(damping > 1e-10 ? 0 : 1);
        const Tensor b = torch::randn({3, 1, n}, torch::kDouble).bmm(columns).squeeze(1);
        const Tensor expected = step_by_svd(columns, units, damping, b);

        const auto system =
            is_small ? detail::small_system(columns) : detail::factored_system(columns, checks);
        system->factor(units, {1, damping, damping}, {1, 2});
        const Tensor gap = system->solve(b.slice(0, 1), {1, 2}) - expected.slice(0, 1);
        EXPECT_LT((gap.norm() / expected.norm()).item<double>(), 1e-3 * (least < 0.1 ? 1 : 1e-7))
            << n << " by " << m << ", least " << least << ", damping " << damping;
      }
    }
  }
}

TEST(DampedSystem, OnADeviceOnlyTheHardFitsGoToQrAndTogether) {
  torch::manual_seed(0);
  for (const auto& [n, m] : {std::pair(2, 40), {5, 2}}) {
    const auto counts_for = [&, n = n, m = m](std::int64_t easy, std::int64_t hard) {
      const Tensor columns = torch::cat({graded_columns(n, m, 0.1).repeat({easy, 1, 1}),
                                         graded_columns(n, m, 1e-10).repeat({hard, 1, 1})});
      const Tensor units = torch::ones({columns.size(0), n}, torch::kDouble);
      const Tensor b = units.unsqueeze(1).bmm(columns).squeeze(1);
      const detail::Fits all = detail::all_fits(columns.size(0));
      detail::RareChecks checks;
      const auto system = detail::factored_system(columns.to(stand_in_device()), checks);
      take_device_counts();
      system->factor(units.to(stand_in_device()), detail::PerFit(all.size(), 1e-24), all);
      const Tensor step = system->solve(b.to(stand_in_device()), all).cpu();
      EXPECT_TRUE(step.allclose(step_by_svd(columns, units, 1e-24, b), 0, 1e-3));
      return take_device_counts();
    };
    EXPECT_EQ(counts_for(1, 2).launches, counts_for(20, 30).launches);
    EXPECT_LT(counts_for(50, 2).bytes, counts_for(2, 50).bytes * 2 / 3);
  }
}

TEST(DampedSystem, OneLargeFitGoesByBlocksOrByProducts) {
  torch::manual_seed(0);
  for (const auto& [n, m] : {std::pair(300, 400), {400, 300}}) {
    const Tensor columns = graded_columns(n, m, 0.3).slice(0, 0, 1);
    const Tensor units = torch::ones({1, n}, torch::kDouble);
    const Tensor b = torch::randn({1, m}, torch::kDouble);
    const Tensor expected = step_by_svd(columns, units, 0.01, b);
    const auto error_of_system = [&](const std::unique_ptr<detail::DampedSystem>& system) {
      system->factor(units, {0.01}, {0});
      return ((system->solve(b, {0}) - expected).norm() / expected.norm()).item<double>();
    };
    detail::RareChecks checks;
    EXPECT_LT(error_of_system(detail::factored_system(columns, checks)), 1e-12);
    EXPECT_LT(error_of_system(detail::iterative_system(detail::Jacobian::of_products(
                  [&](const Tensor& v) { return v.mm(columns[0]); },
                  [&](const Tensor& u) { return u.mm(columns[0].t()); }, 1e-16))),
              0.2);
  }
}

}  // namespace
}  // namespace cacute::testing
