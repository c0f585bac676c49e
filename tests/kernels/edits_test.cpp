#include "kernels/edits.h"

#include <cmath>
#include <random>

#include "support/helpers.h"

namespace cacute::testing {
namespace {

template <typename N>
void expect_edits_to_show() {
  constexpr int kEdits = 4'000'000;
  const std::vector<N (*)(N, N)> edits{
      [](N /*value*/, N other) { return other; },
      [](N value, N /*other*/) { return -value; },
      [](N value, N /*other*/) { return value / 2; },
      [](N value, N /*other*/) { return value + N{0.01F}; },
      [](N value, N /*other*/) { return std::nextafter(value, N{9}); },
      [](N value, N /*other*/) { return std::round(value * 40) / 40; }};
  std::mt19937 generator(0);
  std::normal_distribution<N> normal;
  std::int64_t missed = 0;
  for (int count = 0; count < kEdits; ++count) {
    const N value = normal(generator);
    const unsigned fingerprint = kernels::code_of(value);
    ASSERT_TRUE(
        std::isnormal(kernels::widen(kernels::BFloat16{static_cast<unsigned short>(fingerprint)})));
    ASSERT_FALSE(kernels::matches(N{0}, fingerprint, 0));
    ASSERT_FALSE(kernels::matches(value, kernels::kNoFingerprint, 0));
    const N other = normal(generator);
    for (const auto edit : edits) {
      const N edited = edit(value, other);
      missed += edited != value && kernels::matches(edited, fingerprint, 0) ? 1 : 0;
    }
  }
  EXPECT_LE(missed, kEdits * static_cast<std::int64_t>(edits.size()) / 60'000);
}

TEST(Fingerprints, MissNoZeroAndAtMostOneOtherEditIn60000) {
  expect_edits_to_show<float>();
  expect_edits_to_show<double>();
}

TEST(Fingerprints, ASealedEntryGoesToItsAverageAndBackExactly) {
  std::mt19937 generator(0);
  std::normal_distribution<float> normal;
  const auto any_size = [&] { return normal(generator) * std::exp(4 * normal(generator)); };
  for (int count = 0; count < 1'000'000; ++count) {
    const float zero = count % 2 == 0 ? 0 : kernels::kRoundsToZero<kernels::Half>;
    float value = any_size();
    float gap = count % 100 == 0 ? value : any_size();
    unsigned fingerprint = kernels::seal(value, gap, count % 3 == 0, zero);
    const auto before = std::pair(value, fingerprint);
    kernels::switch_point(/*to_average=*/true, value, gap, fingerprint, zero);
    ASSERT_EQ(value, before.first - gap);
    kernels::switch_point(/*to_average=*/false, value, gap, fingerprint, zero);
    ASSERT_EQ(std::pair(value, fingerprint), before);
  }
}

}  // namespace
}  // namespace cacute::testing
