#include "passes/grids.h"
#include "stand_in/gpt2_tensors.h"
#include "stand_in/played_grid.h"
#include "stand_in/stand_in_device.h"
#include "support/helpers.h"
#include "vectors/algebra.h"

namespace cacute::testing {
namespace {

TEST(StandInDevice, RefusesAStrayCpuTensor) {
  EXPECT_THAT(error_of([] { torch::ones({2}, stand_in_device()).add(torch::ones({2})); }),
              ::testing::AnyOf(HasSubstr("CPU tensor"), HasSubstr("same device")));
}

void expect_cacusgd_to_read_nothing_until_asked() {
  const Tensor x = torch::zeros({8}, stand_in_device()).requires_grad_();
  const Tensor statistic = torch::zeros({2}, stand_in_device());
  CaCuSGD optimizer({x}, CaCuSGDOptions().weight_decay(0.1));
  optimizer.preserve_buffers({statistic});
  take_device_counts();
  for (int step = 0; step < 3; ++step) {
    optimizer.step([&] { return bowl(x); });
  }
  EXPECT_EQ(take_device_counts().reads, 0);
  EXPECT_EQ(optimizer.last_step().status, Status::Moved);
  EXPECT_GT(optimizer.last_step().step_size, 0);
  EXPECT_EQ(take_device_counts().reads, 1);
}

TEST(StandInDevice, CaCuSgdReadsNothingUntilAsked) {
  expect_cacusgd_to_read_nothing_until_asked();
  const PlayingKernels playing;
  ASSERT_NE(detail::checked_grid(stand_in_device(), torch::kFloat, torch::kFloat), nullptr);
  expect_cacusgd_to_read_nothing_until_asked();
}

TEST(StandInDevice, CaCuAdGdReadsOncePlusOnceATrial) {
  const Tensor x = torch::zeros({8}, stand_in_device()).requires_grad_();
  CaCuAdGD optimizer({x});
  for (int step = 0; step < 5; ++step) {
    take_device_counts();
    optimizer.step([&] { return bowl(x); });
    EXPECT_EQ(take_device_counts().reads, 1 + optimizer.last_step().evaluations.loss);
  }
}

TEST(StandInDevice, OrdinaryStepReadsOnceAndLaunchesAlikeForAnyNumberOfTensors) {
  const auto counts_for = [](const std::string& method, torch::Dtype type, std::int64_t layers) {
    std::vector<Tensor> tensors;
    for (std::int64_t layer = 0; layer < layers; ++layer) {
      for (const Tensor& values : {torch::ones({3, 2}), torch::ones({3})}) {
        tensors.push_back(values.to(stand_in_device(), type).requires_grad_());
        tensors.back().mutable_grad() = torch::ones_like(tensors.back());
      }
    }
    const auto optimizer = make_optimizer(method, tensors, {{"weight_decay", 0.1}});
    std::vector<std::int64_t> launches;
    // The first step makes the state, and CaCuSOAP refreshes its bases on some.
    for (int step = 0; step < 21; ++step) {
      take_device_counts();
      optimizer->step();
      EXPECT_EQ(optimizer->last_step().status, Status::Moved);
      const DeviceCounts counts = take_device_counts();
      EXPECT_EQ(counts.reads, 1);
      launches.push_back(counts.launches);
    }
    return launches;
  };
  for (const std::string method : {"cacuadam", "cacuadamw", "cacusoap"}) {
    for (const torch::Dtype type : {torch::kFloat, torch::kBFloat16}) {
      const std::vector<std::int64_t> launches = counts_for(method, type, 2);
      EXPECT_EQ(counts_for(method, type, 40), launches) << method << type;
      RecordProperty(method + "_" + c10::toString(type),
                     ::testing::PrintToString(std::vector(launches.end() - 5, launches.end())));
    }
  }
}

TEST(StandInDevice, KernelsStepGpt2sTensorsInTwelveLaunchesAndOneRead) {
  const PlayingKernels playing;
  for (const bool averaging : {false, true}) {
    const std::vector<Tensor> tensors = gpt2_tensors(stand_in_device(), /*shrink=*/32);
    CaCuAdamW optimizer(tensors, CaCuAdamWOptions().averaging(averaging).maximize(true));
    for (int step = 0; step < 3; ++step) {
      take_device_counts();
      optimizer.step();
    }
    const DeviceCounts counts = take_device_counts();
    EXPECT_LE(counts.launches, 12);
    EXPECT_EQ(counts.reads, 1);
    EXPECT_LT(counts.largest_temporary, tensors[0].numel() / 4);
  }
}

TEST(StandInDevice, LaunchesDoNotGrowWithTheNumberOfTensors) {
  // The optimizer's launches: all of the step's, less those of the model's own passes.
  const auto own_launches = [](const std::string& method, std::int64_t tensors) {
    std::vector<Tensor> pieces;
    for (const Tensor& piece : torch::linspace(0, 0.5, 16).chunk(tensors)) {
      pieces.push_back(piece.to(stand_in_device()).requires_grad_());
    }
    const auto closure = [&] { return bowl(torch::cat(pieces)); };
    const std::vector<Tensor> gradients =
        torch::autograd::grad({closure()}, pieces, {}, true, true);
    take_device_counts();
    torch::autograd::grad(gradients, pieces, pieces);
    const std::int64_t per_product = take_device_counts().launches;

    const auto optimizer = make_optimizer(method, pieces, {{"solver", std::string("matrix-free")}});
    take_device_counts();
    optimizer->step(closure);
    const std::int64_t launches = take_device_counts().launches;
    return launches - per_product * optimizer->last_step().evaluations.curvature;
  };
  for (const std::string& method : method_names()) {
    EXPECT_EQ(own_launches(method, 16), own_launches(method, 2)) << method;
  }
}

TEST(StandInDevice, AnOddTensorDoesNotSlowTheOthersDown) {
  // Gradients are set by hand, so that the model launches nothing and curvature is differenced.
  const auto launches = [](const std::string& method, std::int64_t layers) {
    const auto on_device = [](const Tensor& values) {
      return torch::empty_like(values, stand_in_device()).copy_(values);
    };
    std::vector<Tensor> tensors{
        on_device(torch::ones({2, 3, 2, 2}).contiguous(torch::MemoryFormat::ChannelsLast)),
        on_device(torch::ones({3, 4})).slice(1, 0, 2).variable_data()};
    for (std::int64_t layer = 0; layer < layers; ++layer) {
      tensors.push_back(on_device(torch::ones({3, 2})));
      tensors.push_back(on_device(torch::ones({3}, torch::kBFloat16)));
    }
    std::vector<Tensor> gradients;
    std::vector<Tensor> buffers;
    for (const Tensor& tensor : tensors) {
      gradients.push_back(torch::ones_like(tensor));
      buffers.push_back(torch::ones_like(tensor));
      tensor.requires_grad_();
    }
    const auto optimizer = make_optimizer(method, tensors, {{"keep_gradients", false}});
    optimizer->preserve_buffers(buffers);
    Tensor loss = torch::ones({}, stand_in_device());
    take_device_counts();
    optimizer->step([&] {
      for (std::size_t i = 0; i < tensors.size(); ++i) {
        tensors[i].mutable_grad() = gradients[i];
      }
      return loss;
    });
    return take_device_counts().launches;
  };
  for (const std::string method : {"adgd", "cacuadam", "cacuadamw", "cacusoap", "cacusgd"}) {
    EXPECT_EQ(launches(method, 30), launches(method, 2)) << method;
  }
}

TEST(StandInDevice, ADotMayBeLongerThanTheDevicesOwn) {
  const Tensor twos = torch::full({1}, 2.0, stand_in_device()).expand({kLongestDot + 5});
  const Tensor counts = torch::ones({kLongestDot + 5}, stand_in_device());
  counts[-1].fill_(100);
  EXPECT_THAT(error_of([&] { twos.dot(counts); }), HasSubstr("too many"));
  EXPECT_EQ(detail::read(detail::dot(twos, counts)), 2 * (kLongestDot + 104));
}

}  // namespace
}  // namespace cacute::testing
