// Each device against the CPU.

#include <c10/core/StreamGuard.h>

#include <cstdlib>
#include <sstream>

#include "data/idx.h"
#include "support/suites.h"

namespace cacute::testing {
namespace {

/// A matrix, a channels-last kernel and a vector, in a bowl that couples them.
struct SmallModel {
  SmallModel(torch::Device device, torch::Dtype type) {
    const auto leaf = [&](const Tensor& values) {
      return torch::empty_like(values, torch::device(device).dtype(type))
          .copy_(values)
          .requires_grad_();
    };
    const Tensor wave = torch::arange(24, torch::kDouble).square().sin() / 2;
    tensors = {leaf(wave.slice(0, 0, 12).view({3, 4})),
               leaf(wave.view({2, 3, 2, 2}).contiguous(torch::MemoryFormat::ChannelsLast)),
               leaf(wave.slice(0, 20))};
  }

  Tensor values() const {
    return torch::cat({tensors[0].flatten(), tensors[1].flatten(), tensors[2]}).to(torch::kDouble);
  }
  Tensor loss() const { return bowl(values()) / 10 + values().diff().square().mean(); }
  /// Returns the values after them.
  Tensor steps(Optimizer& optimizer, int count) const {
    for (int step = 0; step < count; ++step) {
      optimizer.step([&] { return loss(); });
    }
    return values().detach().cpu();
  }

  std::vector<Tensor> tensors;
};

TEST_P(EveryMethod, MovesAsOnTheCpu) {
  // The bases of a matrix whose gradients are still few depend on rounding.
  const double floor = method() == "cacusoap" ? 0.05 : 0;
  for (const auto& [type, tolerance] : {std::pair(torch::kDouble, 1e-7),
                                        {torch::kFloat, 1e-2},
                                        {torch::kHalf, 5e-2},
                                        {torch::kBFloat16, 1e-1}}) {
    if (!works_in_place(method()) && torch::elementSize(type) < 4) {
      continue;
    }
    const auto moves_on = [&, type = type](torch::Device place) {
      const SmallModel model(place, type);
      const Tensor start = model.values().detach().cpu();
      return model.steps(*make(model.tensors), works_in_place(method()) ? 12 : 3) - start;
    };
    const Tensor expected = moves_on(torch::kCPU);
    const Tensor error = (moves_on(device()) - expected).norm() / expected.norm();
    EXPECT_LT(error.item<double>(), std::max(tolerance, floor)) << type;
  }
  EXPECT_EQ(warnings.count("kernels"), 0);
}

TEST_P(EveryMethod, ACheckpointMovesBetweenDevices) {
  for (const auto& [from, to] :
       {std::pair(device(), torch::Device(torch::kCPU)), {torch::kCPU, device()}}) {
    const SmallModel source(from, torch::kDouble);
    const SmallModel target(to, torch::kDouble);
    const auto optimizer = make(source.tensors);
    const auto resumed = make(target.tensors);
    source.steps(*optimizer, 2);
    std::stringstream stream;
    torch::save(*optimizer, stream);
    torch::load(*resumed, stream);
    for (std::size_t i = 0; i < source.tensors.size(); ++i) {
      target.tensors[i].detach().copy_(source.tensors[i].detach());
    }
    EXPECT_TRUE(target.steps(*resumed, 1).allclose(source.steps(*optimizer, 1), 1e-6, 1e-8));
  }
}

TEST_P(Averaging, StepsOnASideStream) {
  if (!device().is_cuda()) {
    GTEST_SKIP() << "it has only one stream";
  }
  const auto trained = [&] {
    const SmallModel model(device(), torch::kDouble);
    return model.steps(*make(model.tensors, {{"averaging", true}}), 8);
  };
  const Tensor expected = trained();
  const c10::StreamGuard side(
      c10::impl::VirtualGuardImpl(torch::kCUDA).getStreamFromGlobalPool(device()));
  EXPECT_TRUE(trained().allclose(expected, 1e-12, 1e-12));
}

TEST_P(Averaging, AShortRunOnFashionMnistMatchesTheCpus) {
  if (device().is_cpu()) {
    GTEST_SKIP() << "it is the reference";
  }
  const char* named = std::getenv("CACUTE_FASHION_DIR");
  const std::string folder = named != nullptr ? named : "/usr/share/datasets/fashion-mnist";
  data::Images pictures = data::read_test_images(folder);
  const Tensor images =
      torch::from_blob(pictures.pixels.bytes.data(), {10000, 784}, torch::kByte) / 255.0;
  const Tensor labels = torch::tensor(pictures.labels).to(torch::kLong);
  const auto losses_on = [&](torch::Device place) {
    torch::manual_seed(0);
    torch::nn::Sequential model(torch::nn::Linear(784, 128), torch::nn::ReLU(),
                                torch::nn::Linear(128, 10));
    model->to(place);
    const auto optimizer = make(model->parameters(), {{"averaging", method() != "cacuadam"}});
    std::vector<double> losses;
    for (std::int64_t first = 0; first < 30 * 256; first += 256) {
      const auto batch = [&](const Tensor& all) { return all.narrow(0, first, 256).to(place); };
      const auto loss = [&] {
        return torch::cross_entropy_loss(model->forward(batch(images)), batch(labels));
      };
      losses.push_back(optimizer->step(loss).item<double>());
    }
    return losses;
  };
  const std::vector<double> expected = losses_on(torch::kCPU);
  EXPECT_LT(expected.back(), expected.front() / 2);
  EXPECT_TRUE(all_near(losses_on(device()), expected, method() == "cacusoap" ? 3e-2 : 1e-3));
}

}  // namespace
}  // namespace cacute::testing
