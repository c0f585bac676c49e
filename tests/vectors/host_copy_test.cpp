#include "vectors/host_copy.h"

#include "support/suites.h"

namespace cacute::testing {
namespace {

TEST(HostCopy, KeepsRowMajorOrderInAnyLayout) {
  torch::manual_seed(0);
  for (const torch::Dtype type : {torch::kFloat, torch::kDouble}) {
    for (const std::int64_t columns : {1, 37, 100'000}) {
      const Tensor stored = torch::randn({5, columns}, type);
      for (const Tensor& tensor :
           {stored, stored.t(), stored.narrow(0, 1, 3), stored.slice(1, 0, columns, 2),
            stored.to(torch::kHalf), torch::_neg_view(stored)}) {
        const Tensor vector = torch::zeros({tensor.numel() + 5}, type);
        detail::copy_to_stretch(tensor, vector, 3);
        const Tensor expected = tensor.resolve_neg().flatten().to(type).clone();
        EXPECT_TRUE(same_bits(vector, torch::constant_pad_nd(expected, {3, 2})));
        detail::copy_from_stretch(vector * 2, 3, tensor);
        EXPECT_TRUE(same_bits(tensor.resolve_neg().flatten().to(type), expected * 2));
      }
    }
  }
}

TEST_P(EveryMethodOnHost, AutogradRefusesAGraphFromBeforeTheStep) {
  const Tensor x = parameter();
  const Tensor stale = (x * x).sum();
  make({x})->step([&] { return bowl(x); });
  EXPECT_THROW(stale.backward(), c10::Error);
}

}  // namespace
}  // namespace cacute::testing
