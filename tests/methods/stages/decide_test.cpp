#include "methods/stages/decide.h"

#include "support/helpers.h"

namespace cacute::testing {
namespace {

/// One new vector of 100 entries with a spread of 2, and no tensor anywhere.
class Decide : public ::testing::Test {
 protected:
  Decide() {
    layers_[0].shape = shape_;
    layers_[0].entries = 100;
    layers_[0].has_start = true;
    layers_[0].record.start_spread = layers_[0].record.size = 2;
  }

  /// With each step's move going wholly into the distance.
  detail::LayerPlan after(int steps, double gain, double eval_gain = 1) {
    detail::Plan plan;
    for (int step = 0; step < steps; ++step) {
      const detail::StepRecord& last = layers_[0].record;
      const detail::Figures figures{{1, gain, last.distance + last.last_move / 100, 2, eval_gain}};
      plan = decide(figures, layers_, {}, groups_);
      note_move(plan, 1, layers_, groups_, report_);
    }
    return plan.layers.at(0);
  }

  static constexpr double kGuess = 2 * 0.6 * 0.4472135954999579;
  std::vector<std::int64_t> shape_{100};
  detail::Layers layers_{1};
  detail::AdamGroups groups_{1};
  StepReport report_;
};

TEST_F(Decide, TheFirstStepIsTheGuessTimesTheFirstTrustAndTheRate) {
  groups_[0].rate = 0.5;
  EXPECT_NEAR(after(1, 0).step_size.taken, 0.5 * 5e-4 * kGuess / std::cbrt(1.005), 1e-15);
  EXPECT_EQ(layers_[0].record.lr_sum, 0.5);
  EXPECT_EQ(report_.effective_rates[0], report_.step_size);
}

TEST_F(Decide, GainsRaiseTheTrustToOneAndHarmLowersIt) {
  EXPECT_EQ(after(60, 1).step_size.measured_factor, 1);
  EXPECT_LT(after(200, -1).step_size.measured_factor, 0.5);
}

TEST_F(Decide, SharesWeighEachStepByItsNumber) {
  groups_[0].averaging = true;
  EXPECT_EQ(after(2, 1).average.share, 1);
  EXPECT_DOUBLE_EQ(after(2, 1).average.share, 4.0 / (1 + 2 + 3 + 4));
}

TEST_F(Decide, TheAverageFadesWhileTheGradientsSpeakAgainstIt) {
  groups_[0].averaging = true;
  EXPECT_EQ(after(1000, 1).average.keep, 1);
  const detail::AveragePlan stale = after(60, 1, -1).average;
  EXPECT_LT(stale.keep, 0.6);
  EXPECT_GT(stale.share, 0.3);
  // The doubt falls by a twentieth in each step, and passes its margin in the 62nd.
  EXPECT_LT(after(61, 1).average.keep, 1);
  EXPECT_EQ(after(1, 1).average.keep, 1);
}

TEST_F(Decide, TheGapNarrowsAfterYouthWhileAllBatchesPreferTheAverage) {
  groups_[0].averaging = true;
  EXPECT_EQ(after(200, 1).average.gap.after, 0.35);
  const detail::AveragePlan calm = after(800, 1).average;
  EXPECT_NEAR(calm.gap.after, 3 * calm.share, 1e-12);
  EXPECT_EQ(after(1, 1).average.gap.before, calm.gap.after);
  EXPECT_NEAR(after(3000, 1).average.gap.after, 0.005, 1e-12);
  // A stale average opens it again.
  EXPECT_EQ(after(100, 1, -1).average.gap.after, 0.35);
}

TEST_F(Decide, TheGapStaysWideUnderNoiseAndForRowsThatWait) {
  groups_[0].averaging = true;
  for (int round = 0; round < 300; ++round) {
    after(1, 1, -1);
    after(2, 1, 1);
  }
  EXPECT_EQ(after(1, 1).average.gap.after, 0.35);
  groups_[0].sparse_updates = true;
  EXPECT_EQ(after(1000, 1).average.gap.after, 0.35);
}

TEST_F(Decide, TheGapClosesAsAScheduleLowersTheRate) {
  groups_[0].averaging = true;
  after(100, 1);
  groups_[0].rate = 0.25;
  EXPECT_EQ(after(1, 1).average.keep, 0.25);
  groups_[0].rate = 0.5;
  EXPECT_EQ(after(1, 1).average.keep, 1);
}

TEST_F(Decide, MaxRateIsACeilingThatAScheduleLowers) {
  groups_[0].max_rate = 1e-3;
  EXPECT_LT(after(1, 1).step_size.taken, 1e-3);
  EXPECT_EQ(after(60, 1).step_size.taken, 1e-3);
  groups_[0].rate = 0.5;
  EXPECT_EQ(after(1, 1).step_size.taken, 5e-4);
  groups_[0].rate = 2;
  EXPECT_EQ(after(1, 1).step_size.taken, 1e-3);
}

TEST_F(Decide, AJumpIsReportedAndNothingIsLearnedFromIt) {
  after(3, 1);
  const detail::Plan plan = decide({{1, 1, 50, 50}}, layers_, {}, groups_);
  EXPECT_THAT(plan.replaced, ::testing::ElementsAre(0));
  EXPECT_EQ(layers_[0].record.step, 3);
}

}  // namespace
}  // namespace cacute::testing
