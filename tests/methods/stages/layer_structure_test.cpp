#include "methods/stages/layer_structure.h"

#include <torch/nn/init.h>

#include "stand_in/stand_in_device.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

bool is_taken_for_trained(const Tensor& weights) {
  return detail::look_trained({weights}, torch::kCPU).item<float>() == 1;
}

TEST(LayerStructure, NoInitialisationLooksTrained) {
  torch::manual_seed(0);
  const std::vector<std::vector<std::int64_t>> shapes{{1, 1},     {2, 2},    {1, 900},
                                                      {900, 2},   {10, 64},  {48, 48},
                                                      {600, 300}, {8, 2000}, {32, 16, 3, 3}};
  for (const std::vector<std::int64_t>& shape : shapes) {
    for (int draw = 0; draw < 10; ++draw) {
      const Tensor normal = torch::randn(shape);
      int kind = 0;
      for (const Tensor& weights :
           {normal, 1e-30 * normal, 1e30 * normal, normal + 5, normal.to(torch::kBFloat16),
            normal * torch::rand(shape).lt(0.1), torch::rand(shape), torch::zeros(shape),
            torch::full(shape, 0.1), torch::nn::init::orthogonal_(normal.clone())}) {
        EXPECT_FALSE(is_taken_for_trained(weights)) << normal.sizes() << ", kind " << kind;
        ++kind;
      }
    }
  }
  EXPECT_FALSE(is_taken_for_trained(torch::eye(100)));
  EXPECT_FALSE(is_taken_for_trained(torch::full({40, 40}, -INFINITY).triu()));
}

TEST(LayerStructure, AFewStrongDirectionsLookTrainedInAnyLayoutAndAtAnyScale) {
  torch::manual_seed(0);
  // A fifth of the variance lies in 16 directions.
  const Tensor weights =
      torch::randn({700, 288}) + torch::randn({700, 16}).mm(torch::randn({16, 288})) / 8;
  const Tensor kernel = weights.view({700, 32, 3, 3}).contiguous(at::MemoryFormat::ChannelsLast);
  const Tensor before = weights.clone();
  for (const Tensor& form : {weights, weights.t(), 1e-30 * weights, 1e30 * weights,
                             weights.to(torch::kHalf), weights.to(torch::kDouble), kernel}) {
    EXPECT_TRUE(is_taken_for_trained(form));
  }
  EXPECT_TRUE(same_bits(weights, before));
}

TEST(LayerStructure, AnswersOnADeviceKeepTheOrderOfTheTensors) {
  torch::manual_seed(0);
  std::vector<Tensor> weights;
  std::vector<float> expected;
  // More than one stack holds of the larger shape.
  for (int i = 0; i < 20; ++i) {
    const std::int64_t rows = i % 2 == 0 ? 512 : 300;
    const bool is_trained = i % 3 == 0;
    const Tensor pattern = torch::randn({rows, 1}) * torch::randn({256}) * (is_trained ? 1 : 0);
    weights.push_back((torch::randn({rows, 256}) + pattern).to(stand_in_device()));
    expected.push_back(is_trained ? 1 : 0);
  }
  EXPECT_TRUE(same_bits(detail::look_trained(weights, torch::kCPU), torch::tensor(expected)));
}

}  // namespace
}  // namespace cacute::testing
