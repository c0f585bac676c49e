#include "methods/step_size/guess.h"

#include "support/helpers.h"

namespace cacute::testing {
namespace {

struct Start {
  std::vector<std::int64_t> shape;
  double spread = 0;
  double offset = 0;
  bool came_trained = false;
  double scale = 0;
};

std::vector<double> caps_of(const std::vector<Start>& starts) {
  std::vector<detail::InitialLayer> layers;
  layers.reserve(starts.size());
  for (const Start& start : starts) {
    layers.push_back({start.shape, start.spread, start.offset, start.came_trained, start.scale});
  }
  std::vector<double> caps;
  for (const detail::Guess& guess : detail::guesses_for(layers)) {
    caps.push_back(guess.step_size);
  }
  return caps;
}

const double kWidestShare = 0.6 * std::sqrt(0.2);

TEST(LayerCaps, FollowEachLayersSizeAndShape) {
  // Of four matrices, each has the breadth (1/√rows + 1/√columns) / 2: 0.04, 0.1, 0.2 and 0.5. The
  // third takes the median size of the others. It and the last are held to the lower median guess.
  const double median = 0.6 * std::sqrt(0.1);
  EXPECT_TRUE(all_near(
      caps_of({{{625, 625}, 0.25}, {{100, 25, 2, 2}, 1}, {{25, 25}}, {{4, 4}, 64}, {{4}, 0, 1}}),
      {0.6 * 0.2 * 0.25, 0.6 * std::sqrt(0.1), median, median, median}, 1e-12));
}

TEST(LayerCaps, TrainedLayersTakeShorterStepsAndKernelsLessSo) {
  const auto cap_among_twenty = [](const Start& start) {
    return caps_of(std::vector<Start>(20, start))[0];
  };
  // The breadth is 0.2.
  EXPECT_TRUE(all_near({cap_among_twenty({{100, 100}, 0.5, 0, true}),
                        cap_among_twenty({{100, 25, 2, 2}, 0.5, 0, true}),
                        cap_among_twenty({{8, 100, 100}, 0.5, 0, true})},
                       {0.01, 0.05, 0.01}, 1e-12));
}

TEST(LayerCaps, NewHeadOnTrainedLayersStaysNearThem) {
  std::vector<Start> starts(19, {{100, 100}, 0.5, 0, true});
  starts.push_back({{2, 100}, 0.5});
  EXPECT_NEAR(caps_of(starts).back(), 0.01, 1e-12);
}

TEST(LayerCaps, FaintAndConstantMatricesCountAsZero) {
  const Start usual{{16, 16}, 0.3};
  const std::vector<double> from_zero = caps_of({usual, {{64, 8}}});
  EXPECT_EQ(caps_of({usual, {{64, 8}, 1e-6}}), from_zero);
  EXPECT_EQ(caps_of({usual, {{64, 8}, 0, 3}}), from_zero);
  EXPECT_TRUE(all_near(caps_of({{{3, 12}}}), {0.05 * kWidestShare}, 1e-12));
}

TEST(LayerCaps, WithoutMatricesEachTensorGoesByItsOwnUnits) {
  EXPECT_TRUE(
      all_near(caps_of({{{}, 0, 1200}, {{1}, 0, 1e-3}, {{50, 1}, 0, 1}, {{3}}, {{9}, 2, 5000}}),
               {60, 5e-5, 0.05, 0.05, 2 * kWidestShare}, 1e-12));
  // Beside a matrix, only a small scalar does.
  EXPECT_TRUE(all_near(caps_of({{{4, 4}, 1}, {{}, 0, 1e-3}, {{}, 0, 1200}}),
                       {kWidestShare, 5e-5, kWidestShare}, 1e-12));
}

TEST(LayerCaps, AGivenScaleStandsAlone) {
  EXPECT_TRUE(all_near(caps_of({{{4, 4}, 1}, {{4, 4}, 1, 0, false, 100}, {{4}}}),
                       {kWidestShare, 5, kWidestShare}, 1e-12));
}

}  // namespace
}  // namespace cacute::testing
