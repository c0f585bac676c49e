#include "methods/soap/power_iteration.h"

#include "stand_in/stand_in_device.h"
#include "support/suites.h"

namespace cacute::testing {
namespace {

Tensor random_orthogonal(std::int64_t blocks, std::int64_t size) {
  return std::get<0>(torch::linalg_qr(torch::randn({blocks, size, size})));
}

Tensor refreshed_on(torch::Device device, const Tensor& bases, const Tensor& statistics) {
  return detail::refreshed(bases.to(device), statistics.to(device)).cpu();
}

TEST_P(Soap, RefreshesFindTheEigenvectorsAtAnyScale) {
  const Tensor eigenvectors = random_orthogonal(1, 5);
  const Tensor statistics = (eigenvectors * torch::logspace(0, -3, 5)).bmm(eigenvectors.mT());
  for (const double scale : {1e-30, 1.0, 1e30}) {
    Tensor basis = torch::eye(5).unsqueeze(0);
    for (int refresh = 0; refresh < 20; ++refresh) {
      basis = refreshed_on(device(), basis, basis.mT().bmm(statistics).bmm(basis) * scale);
    }
    EXPECT_TRUE(torch::allclose(basis.mT().bmm(eigenvectors).abs(), torch::eye(5), 0, 1e-3))
        << scale;
  }
}

TEST_P(Soap, ABlockOfAnyRankAndConditionGetsAnOrthogonalBasis) {
  const std::int64_t size = 128;
  const Tensor bases = random_orthogonal(24, size);
  const Tensor roots = random_orthogonal(24, size);
  for (std::int64_t i = 0; i < 12; ++i) {
    roots[i].slice(1, 1 + i * i).zero_();
    roots[12 + i].mul_(torch::logspace(0, -1 - i, size));
  }
  const Tensor statistics = roots.bmm(roots.mT());
  const Tensor next = refreshed_on(device(), bases, statistics);
  EXPECT_TRUE(torch::allclose(next.mT().bmm(next), torch::eye(size), 0, 1e-5));
  const Tensor first = bases.bmm(statistics).select(2, 0);
  const Tensor cosines = torch::cosine_similarity(next.select(2, 0), first, 1, 1e-30).abs();
  EXPECT_GT(cosines.min().item<double>(), 0.999);
}

TEST_P(Soap, OnlyABlockThatIsZeroOrNotFiniteKeepsItsBasis) {
  const Tensor bases = random_orthogonal(4, 3);
  const Tensor roots = torch::randn({4, 3, 3});
  const Tensor statistics = roots.bmm(roots.mT());
  statistics[0].zero_();
  statistics[1][0][1].fill_(NAN);
  statistics[2][2][2].fill_(INFINITY);
  const Tensor next = refreshed_on(device(), bases, statistics);
  EXPECT_TRUE(same_bits(next.slice(0, 0, 3), bases.slice(0, 0, 3)));
  EXPECT_FALSE(torch::allclose(next[3].abs(), bases[3].abs()));
}

TEST(StandInDevice, ARefreshNeverReadsAndLaunchesAlikeForAnyNumberOfBlocks) {
  const auto launches_for = [](std::int64_t blocks) {
    const Tensor bases = random_orthogonal(blocks, 64).to(stand_in_device());
    const Tensor statistics = bases.square().bmm(bases.square().mT());
    take_device_counts();
    detail::refreshed(bases, statistics);
    const DeviceCounts counts = take_device_counts();
    EXPECT_EQ(counts.reads, 0);
    return counts.launches;
  };
  EXPECT_EQ(launches_for(100), launches_for(10));
}

}  // namespace
}  // namespace cacute::testing
