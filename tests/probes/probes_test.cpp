#include <gtest/gtest.h>

#include <cmath>
#include <functional>
#include <random>

#include "probes/ladder.h"
#include "probes/remainders.h"
#include "probes/step_search.h"

namespace cacute::testing {
namespace {

using Curve = std::function<double(double)>;
using LadderOutcome = detail::Ladder::Outcome;

LadderOutcome outcome_on(const Curve& change) {
  detail::Ladder ladder({1e-9, 1e3, 0, 1e-14, 1e-12});
  while (ladder.outcome() == LadderOutcome::Unknown) {
    ladder.note(change(ladder.length()));
  }
  return ladder.outcome();
}

TEST(Ladder, TellsWhatTheLossDoesAlongARay) {
  EXPECT_EQ(outcome_on([](double t) { return t * t; }), LadderOutcome::Rises);
  EXPECT_EQ(outcome_on([](double t) { return t * t - 1e-5 * t; }), LadderOutcome::Falls);
  EXPECT_EQ(outcome_on([](double t) { return t * t + t; }), LadderOutcome::Kink);
  EXPECT_EQ(outcome_on([](double t) { return 1e-15 * std::tanh(t); }), LadderOutcome::Level);
  EXPECT_EQ(outcome_on([](double t) { return std::sqrt(-t); }), LadderOutcome::Edge);
  // Noise is no kink.
  EXPECT_EQ(outcome_on([](double t) { return t * t + 1e-8 * (2 + std::sin(1e12 * t)); }),
            LadderOutcome::Rises);
}

TEST(Ladder, EndsAlsoIfItsFirstRungHasNoLength) {
  detail::Ladder ladder({0, 1, 0, 0, 0});
  ladder.note(0);
  EXPECT_EQ(ladder.outcome(), LadderOutcome::Level);
}

TEST(StepSearch, FindsTheSlopeOfALineOfAnyWidthFromAnyStep) {
  std::mt19937_64 generator(0);
  const auto power_of_ten = [&](double least, double most) {
    return std::pow(10, least + (most - least) * static_cast<double>(generator() % 1000) / 1000);
  };
  for (int count = 0; count < 300; ++count) {
    const double width = power_of_ten(-9, 9);
    const double offset = power_of_ten(-3, 3);
    const auto line = [&](double x) { return offset + 1 / (1 + std::pow(x / width - 1, 2)); };
    const auto stencil_at = [&](double step) {
      return detail::Stencil{step,
                             {(line(step) - line(-step)) / (2 * step)},
                             {(line(step) + line(-step) - 2 * line(0)) / (step * step)}};
    };
    detail::StepSearch search(stencil_at(width * power_of_ten(-18, 4)),
                              {1e-20 * width, 1e6 * width, 0x1p-52, 0x1p-52 * line(0)});
    while (search.next_step() > 0) {
      search.note(stencil_at(search.next_step()));
    }
    EXPECT_NEAR(search.best().slopes[0] * width, 0.5, 1e-6) << width << " " << offset;
  }
}

TEST(Remainders, TellAWrongSlopeFromCurvatureAndFromNoise) {
  const auto is_found_wrong = [](const Curve& change, double slope) {
    detail::Remainders remainders;
    for (int count = 0; count < 8; ++count) {
      const double step = 1e-5 / std::pow(detail::Remainders::kStride, count);
      remainders.note({change(step)}, {slope * step}, 0x1p-52);
    }
    return remainders.shows_wrong_derivative();
  };
  EXPECT_TRUE(is_found_wrong([](double t) { return std::expm1(t); }, 1.001));
  EXPECT_FALSE(is_found_wrong([](double t) { return t + 1e12 * t * t; }, 1));
  EXPECT_FALSE(is_found_wrong([](double t) { return t + 1e-4 * std::sin(1 / t); }, 1));
  EXPECT_FALSE(is_found_wrong([](double t) { return std::round(t * 1e3) / 1e3; }, 1));
}

}  // namespace
}  // namespace cacute::testing
