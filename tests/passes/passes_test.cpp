#include "passes/passes.h"

#include <set>

#include "passes/grids.h"
#include "passes/portable.h"
#include "passes/self_check.h"
#include "stand_in/played_grid.h"
#include "stand_in/stand_in_device.h"
#include "support/suites.h"

namespace cacute::testing {
namespace {

using detail::Operands;

/// Operands that each lie unaligned in a larger buffer, whose margins show a stray write.
class GuardedOperands {
 public:
  explicit GuardedOperands(torch::Device device) : device_(device) {}

  Operands& add(const Tensor& value, torch::Dtype gradient_type) {
    return all_.emplace_back(detail::test_operands(
        value, gradient_type, [&](const Tensor& own) { return guarded(own); }));
  }
  const std::vector<Operands>& all() const { return all_; }

  bool margins_are_intact() const {
    return std::all_of(buffers_.begin(), buffers_.end(), [](const Tensor& buffer) {
      const Tensor own = buffer.cpu().to(torch::kDouble);
      return torch::cat({own.slice(0, 0, kMargin), own.slice(0, -kMargin)})
          .eq(kMark)
          .all()
          .item<bool>();
    });
  }

 private:
  static constexpr std::int64_t kMargin = 1025;
  static constexpr double kMark = 7;

  Tensor guarded(const Tensor& own) {
    const Tensor buffer = torch::full({own.numel() + 2 * kMargin}, kMark, own.options());
    buffer.as_strided(own.sizes(), own.strides(), kMargin).copy_(own);
    return buffers_.emplace_back(buffer.to(device_))
        .as_strided(own.sizes(), own.strides(), kMargin);
  }

  torch::Device device_;
  std::vector<Operands> all_;
  std::vector<Tensor> buffers_;
};

/// Returns what differs from the portable path, or "no error".
std::string compare_on(detail::Grid* grid, torch::Device device,
                       const std::function<void(GuardedOperands&)>& fill) {
  GuardedOperands fused(device);
  GuardedOperands portable(torch::kCPU);
  fill(fused);
  fill(portable);
  const std::string error =
      error_of([&] { detail::compare_passes(grid, fused.all(), portable.all()); });
  return fused.margins_are_intact() ? error : "a write out of bounds";
}

void add_awkward_tensors(GuardedOperands& operands, torch::Dtype type, torch::Dtype gradient_type) {
  for (const std::int64_t length : {0, 1, 31, 255, 257, 0, 1023, 1025, 16384, 16385, 50001, 0}) {
    operands.add(torch::empty({length}, type), gradient_type);
  }
  operands.add(torch::empty({}, type), gradient_type);
  Operands& kernel =
      operands.add(torch::empty({5, 3, 4, 2}, type).contiguous(torch::MemoryFormat::ChannelsLast),
                   gradient_type);
  const Tensor places = torch::arange(kernel.sample.count, torch::kLong);
  kernel.sample.entries = (places * 17).remainder(120).to(kernel.value.device());
  kernel.sample.places = (119 - 2 * places).to(kernel.value.device());
}

class Passes : public MethodTest {
 protected:
  std::string compare(torch::Dtype type, torch::Dtype gradient_type,
                      const std::function<void(GuardedOperands&)>& fill) {
    detail::Grid* grid =
        device().is_cpu() ? nullptr : detail::checked_grid(device(), type, gradient_type);
    if (!device().is_cpu() && grid == nullptr) {
      return "the device takes the portable path";
    }
    return compare_on(grid, device(), fill);
  }
};

TEST_P(Passes, MatchThePortablePathInEveryDtype) {
  for (const torch::Dtype type : {torch::kFloat, torch::kDouble, torch::kBFloat16, torch::kHalf}) {
    for (const torch::Dtype gradient_type : std::set{type, detail::widened(type)}) {
      const auto fill = [&](GuardedOperands& all) {
        add_awkward_tensors(all, type, gradient_type);
      };
      EXPECT_EQ(compare(type, gradient_type, fill), "no error") << type << gradient_type;
    }
  }
  EXPECT_EQ(warnings.count(""), 0);
}

TEST_P(Passes, MatchItWhereNumbersAreNotFinite) {
  for (const torch::Dtype type : {torch::kFloat, torch::kBFloat16, torch::kHalf}) {
    const auto fill = [&](GuardedOperands& all) {
      all.add(torch::empty({300}, type), type).gradient[4].fill_(NAN);
      all.add(torch::empty({301}, type), type).value[7].fill_(-Range::kInfinity);
      all.add(torch::empty({302}, type), type);
    };
    EXPECT_EQ(compare(type, type, fill), "no error") << type;
  }
}

TEST_P(Passes, TakeMoreTensorsThanAKernelsArgumentsCouldHold) {
  const auto fill = [](GuardedOperands& all) {
    for (std::int64_t i = 0; i < 300; ++i) {
      all.add(torch::empty({i % 11}), torch::kFloat);
    }
  };
  EXPECT_EQ(compare(torch::kFloat, torch::kFloat, fill), "no error");
}

TEST_P(Passes, AddUpMoreBlocksThanABlockHasThreads) {
  Operands one;
  one.value = one.gradient = torch::full({257 * 16384 + 3}, 2.0F).to(device());
  EXPECT_EQ(run(detail::Pass::SumSquares, {one}).total(0, device()).item<double>(),
            4 * one.value.numel());
}

INSTANTIATE_TEST_SUITE_P(Cpu, Passes, ::testing::Values(std::tuple("", "cpu")));
INSTANTIATE_TEST_SUITE_P(Played, Passes, ::testing::Values(std::tuple("", "played")));
INSTANTIATE_TEST_SUITE_P(Cuda, Passes, ::testing::Values(std::tuple("", "cuda")));

TEST(FaultyKernels, FailThatComparison) {
  const auto outcome_of = [](const std::string& variant) {
    PlayedGrid grid(variant);
    // With no list of sampled entries, which a missing check would follow anywhere.
    return compare_on(&grid, stand_in_device(),
                      [](GuardedOperands& all) { all.add(torch::empty({1001}), torch::kFloat); });
  };
  EXPECT_EQ(outcome_of("intact"), "no error");
  EXPECT_THAT(outcome_of("no_barrier"), HasSubstr("differs from the portable path"));
  EXPECT_THAT(
      outcome_of("no_bounds_check"),
      ::testing::AnyOf(HasSubstr("differs from the portable path"), HasSubstr("out of bounds")));
}

TEST(FaultyKernels, AreFoundAtTheirFirstUseAndGiveWayToThePortablePath) {
  const auto trained = [] {
    const Tensor x = torch::linspace(0, 0.5, 600).to(stand_in_device()).requires_grad_();
    CaCuAdamW optimizer({x});
    ordinary_steps(
        optimizer, [&] { return bowl(x); }, 5);
    return x.cpu();
  };
  const Tensor expected = trained();
  for (const auto& [variant, cause] :
       {std::pair("no_barrier", "differs"), {"missing", "no kernel"}}) {
    const Warnings warnings;
    const PlayingKernels playing(variant);
    EXPECT_TRUE(same_bits(trained(), expected));
    EXPECT_EQ(warnings.count("cacute: its kernels cannot be used"), 1);
    EXPECT_EQ(warnings.count(cause), 1);
  }
}

TEST(FaultyKernels, AreNotAssumedWhenTheDeviceIsFull) {
  struct FullOnce : PlayedGrid {
    void launch(const std::string& kernel, std::int64_t blocks,
                const kernels::Launch& arguments) override {
      TORCH_CHECK(launches++ > 0, "cuModuleLoadData: out of memory");
      PlayedGrid::launch(kernel, blocks, arguments);
    }
    int launches = 0;
  };
  const PlayingKernels until_the_end;
  detail::set_grid(stand_in_device(), std::make_shared<FullOnce>());
  const auto grid = [] {
    return detail::checked_grid(stand_in_device(), torch::kFloat, torch::kFloat);
  };
  EXPECT_THAT(error_of(grid), HasSubstr("out of memory"));
  EXPECT_NE(grid(), nullptr);
}

TEST(PortablePath, CutsALargeTensorToPieces) {
  const auto stepped_on = [](torch::Device device) {
    const Tensor x =
        torch::linspace(-1, 1, 3 * (detail::kPackEntries / 2 + 1)).view({3, -1}).to(device);
    x.mutable_grad() = x + 2;
    CaCuAdamW optimizer({x}, CaCuAdamWOptions().averaging(true).maximize(true));
    optimizer.step();
    take_device_counts();
    optimizer.step();
    optimizer.step();
    optimizer.eval();
    EXPECT_LE(take_device_counts().largest_temporary, detail::kPackEntries);
    return x.cpu();
  };
  EXPECT_TRUE(stepped_on(stand_in_device()).allclose(stepped_on(torch::kCPU), 1e-5, 1e-6));
}

}  // namespace
}  // namespace cacute::testing
