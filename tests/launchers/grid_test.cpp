#include <sys/mman.h>

#include "kernels/launch.h"
#include "kernels/walks.h"
#include "launchers/nvrtc.h"
#include "stand_in/played_threads.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

TEST(Grid, ReachesEntriesPast32Bits) {
  using Op = kernels::Walking<kernels::Descend<float, float, false>>;
  constexpr kernels::Index kCount = (kernels::Index{1} << 32) + 5;
  constexpr std::size_t kBytes = (kCount + 1) * sizeof(float);
  // Only the pages that are touched take memory.
  void* memory = mmap(nullptr, kBytes, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  ASSERT_NE(memory, MAP_FAILED);
  auto* values = static_cast<float*>(memory);
  values[0] = values[kCount - 1] = values[kCount] = 1;
  const Op op{{kCount},
              {{0, 0}, {{}, {}, {}, {1, 1}}, kCount, {}},
              {values, values, {{values, nullptr}, {}, {3, 0, 0, 0, 0, 0}}}};
  const std::array<kernels::Index, 2> first_blocks{0, kCount / kernels::kBlockEntries + 1};
  const kernels::Launch launch{&op, first_blocks.data(), 1, nullptr, nullptr};
  const std::string name =
      std::string("cacute::kernels::run_blocks<") + c10::demangle_type<Op>() + ">";
  play_block(played_kernels("intact").at(name), &launch, first_blocks[1] - 1);
  EXPECT_THAT((std::array{values[0], values[kCount - 1], values[kCount]}),
              ::testing::ElementsAre(1, 2, 1));
  munmap(memory, kBytes);
}

class WithNvrtc : public ::testing::Test {
 protected:
  void SetUp() override {
    if (!at::Context::hasCuDNN()) {
      GTEST_SKIP() << "this LibTorch has no CUDA, and so no NVRTC";
    }
  }
};

TEST_F(WithNvrtc, EveryKernelCompiles) {
  std::vector<std::string> names;
  for (const auto& [name, kernel] : played_kernels("intact")) {
    names.push_back(name);
  }
  const detail::CompiledKernels compiled = detail::Nvrtc(detail::cuda_version()).compile(names, 90);
  EXPECT_EQ(compiled.image.substr(1, 3), "ELF");
  ASSERT_EQ(compiled.symbols.size(), names.size());
  for (const std::string& symbol : compiled.symbols) {
    EXPECT_NE(compiled.image.find(symbol), std::string::npos) << symbol;
  }
}

TEST_F(WithNvrtc, ANewerCardGetsPtxAndAFaultItsLog) {
  detail::Nvrtc compiler(detail::cuda_version());
  EXPECT_THAT(compiler.compile({"cacute::kernels::add_up_blocks<1>"}, 990).image,
              HasSubstr(".entry"));
  EXPECT_THAT(error_of([&] { compiler.compile({"cacute::kernels::misspelt"}, 90); }),
              HasSubstr("misspelt"));
}

TEST_F(WithNvrtc, LibTorchTellsItsStream) {
  at::DynamicLibrary library("libtorch_cuda.so");
  EXPECT_NE(library.sym(detail::kCurrentStreamFunction), nullptr);
}

}  // namespace
}  // namespace cacute::testing
