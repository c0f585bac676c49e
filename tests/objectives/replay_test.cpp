#include <ATen/CPUGeneratorImpl.h>

#include "stand_in/stand_in_device.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

/// As cuDNN's RNNs do, it keeps a dropout state beside its own, and seeds that anew after
/// `set_state`.
class RecurrentGenerator : public at::CPUGeneratorImpl {
 public:
  RecurrentGenerator() : at::CPUGeneratorImpl(1) { device_ = stand_in_device(); }

  void set_state(const c10::TensorImpl& state) override {
    at::CPUGeneratorImpl::set_state(state);
    must_seed_ = true;
  }

  std::uint32_t next_mask() {
    dropout_state_ = std::exchange(must_seed_, false) ? random() : dropout_state_ + 1;
    return dropout_state_;
  }

 private:
  bool must_seed_ = true;
  std::uint32_t dropout_state_ = 0;
};

TEST(Replay, EveryPassSeesTheSameRecurrentDropout) {
  const at::Generator generator = at::make_generator<RecurrentGenerator>();
  auto* recurrent = generator.get<RecurrentGenerator>();
  const Tensor x = torch::zeros({4}).requires_grad_();
  CaCuAdGD optimizer({x});
  optimizer.preserve_generators({generator});
  std::uint32_t earlier = recurrent->next_mask();
  for (int step = 0; step < 3; ++step) {
    std::vector<std::uint32_t> masks;
    optimizer.step([&] {
      masks.push_back(recurrent->next_mask());
      return bowl(x);
    });
    ASSERT_GT(masks.size(), 1);
    EXPECT_THAT(masks, ::testing::Each(masks[0]));
    EXPECT_NE(masks[0], earlier);
    earlier = recurrent->next_mask();
  }
}

TEST(Replay, CoversADeviceThatHasNoParameter) {
  if (!detail::default_generator(stand_in_device()) || torch::cuda::is_available()) {
    GTEST_SKIP() << "the stand-in device is no accelerator with a generator here";
  }
  const Tensor x = torch::zeros({4}).requires_grad_();
  std::vector<double> noises;
  CaCuAdGD({x}).step([&] {
    noises.push_back(torch::empty({1}, stand_in_device()).uniform_().item<double>());
    return bowl(x);
  });
  ASSERT_GT(noises.size(), 1);
  EXPECT_THAT(noises, ::testing::Each(noises[0]));
}

TEST(PreservedBuffers, SuitTheWeightsAtWhichSeveralIterationsEnd) {
  for (const std::string method : {"caculbfgs", "cacubfgs", "caculm"}) {
    torch::manual_seed(0);
    const Tensor x = torch::randn({64, 3});
    // The loss would not depend on a bias here.
    torch::nn::Linear linear(torch::nn::LinearOptions(3, 2).bias(false));
    torch::nn::BatchNorm1d norm(2);
    torch::nn::Sequential model(linear, norm);
    const auto optimizer =
        make_optimizer(method, model->parameters(), {{"max_iter", std::int64_t{10}}});
    optimizer->preserve_buffers(model);
    optimizer->step([&] {
      const Tensor residuals = model->forward(x) - 3 * x.slice(1, 0, 2);
      return method == "caculm" ? residuals : residuals.square().mean();
    });
    const Tensor hidden = linear(x);
    EXPECT_TRUE(norm->running_mean.allclose(hidden.mean(0), 1e-3, 1e-3)) << method;
    EXPECT_TRUE(norm->running_var.allclose(hidden.var(at::IntArrayRef{0}), 1e-3, 1e-3)) << method;
    EXPECT_EQ(norm->num_batches_tracked.item<int>(), 1) << method;
  }
}

}  // namespace
}  // namespace cacute::testing
