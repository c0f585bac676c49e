#include <new>
#include <stdexcept>

#include "support/suites.h"

namespace cacute::testing {
namespace {

/// Its least value, 0, lies at 0.001, next to the edge of the logarithm's domain.
Tensor near_the_edge(const Tensor& x) {
  return (x - 0.001 - 0.001 * (x / 0.001).log()).sum();
}

TEST_P(EveryMethod, BacksOffFromAnExceptionAsFromNan) {
  const Tensor x = torch::tensor({1.0, 2.0}).to(float64()).requires_grad_();
  const Tensor twin = x.detach().clone().requires_grad_();
  const auto raising = [&] {
    TORCH_CHECK(x.min().item<double>() > 0, "the scale must be positive");
    return near_the_edge(x);
  };
  const auto silent = [&] { return near_the_edge(twin) + 0 * twin.sqrt().sum(); };
  EXPECT_TRUE(trains(*make({x}, {{"stay_finite", true}}), raising, 0.01));
  EXPECT_TRUE(trains(*make({twin}, {{"stay_finite", true}}), silent, 0.01));
  EXPECT_TRUE(torch::allclose(x, twin));
}

TEST_P(EveryMethod, DifferenceOfGradientsMayLeaveTheDomain) {
  // The loss falls away from the edge on which it starts.
  const Tensor x = torch::zeros({1}, float64()).requires_grad_();
  const auto optimizer = make({x});
  optimizer->step([&] {
    TORCH_CHECK(x.item<double>() >= 0, "negative");
    Tensor loss = bowl(x);
    loss.backward();
    return loss;
  });
  EXPECT_EQ(optimizer->last_step().status, Status::Moved);
  EXPECT_GT(x.item<double>(), 0);
}

TEST_P(EveryMethod, ErrorAtEveryTrialReachesTheUser) {
  const Tensor x = parameter().detach().add(0.25).requires_grad_();
  const Tensor start = x.detach().clone();
  const auto optimizer = make({x}, {{"stay_finite", true}});
  const Snapshot before = optimizer->snapshot();
  const auto closure = [&] {
    TORCH_CHECK(x.equal(start), "only the start is allowed");
    return bowl(x);
  };
  EXPECT_THAT(error_of([&] { optimizer->step(closure); }), HasSubstr("only the start"));
  EXPECT_TRUE(same_bits(x, start));
  EXPECT_TRUE(same_state(optimizer->snapshot(), before));
}

TEST_P(EveryMethod, BugsAndStopsAreNoDomainErrors) {
  for (const bool persists : {false, true}) {
    const Tensor x = parameter();
    const auto optimizer = make({x}, {{"stay_finite", true}});
    int failures = 0;
    const auto closure = [&] {
      if (failures > 0 ? persists : !x.equal(parameter())) {
        ++failures;
        throw std::runtime_error("the budget is spent");
      }
      return bowl(x);
    };
    EXPECT_THAT(error_of([&] { optimizer->step(closure); }), HasSubstr("budget")) << persists;
    EXPECT_LE(failures, 3);
    EXPECT_TRUE(same_bits(x, parameter()));
  }
}

TEST_P(EveryMethod, LackOfMemoryAtATrialPassesThroughAtOnce) {
  const Tensor x = parameter();
  int failures = 0;
  const auto closure = [&] {
    if (!x.equal(parameter())) {
      ++failures;
      throw std::bad_alloc();
    }
    return bowl(x);
  };
  EXPECT_THROW(make({x}, {{"stay_finite", true}})->step(closure), std::bad_alloc);
  EXPECT_EQ(failures, 1);
  EXPECT_TRUE(same_bits(x, parameter()));
}

}  // namespace
}  // namespace cacute::testing
