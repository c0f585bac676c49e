#include "kernels/numbers.h"

#include "support/helpers.h"

namespace cacute::testing {
namespace {

template <typename Ours, typename Theirs>
void expect_conversions_of_libtorch() {
  const auto expect_same = [](float number) {
    const unsigned short bits = kernels::narrow<Ours>(number).bits;
    if (std::isnan(number)) {
      ASSERT_TRUE(std::isnan(kernels::widen(Ours{bits})));
    } else {
      ASSERT_EQ(bits, Theirs(number).x) << number;
    }
  };
  for (unsigned bits = 0; bits <= 0xffff; ++bits) {
    const auto own = static_cast<unsigned short>(bits);
    const float number = Theirs(own, Theirs::from_bits());
    const float widened = kernels::widen(Ours{own});
    ASSERT_TRUE(std::isnan(number) ? std::isnan(widened) : widened == number) << bits;
    // Each number, the tie above it, and the two floats around that.
    const float tie = number / 2 + float{Theirs(own + 1, Theirs::from_bits())} / 2;
    for (const float one : {number, tie, std::nextafter(tie, 0.0F), std::nextafter(tie, 2 * tie)}) {
      expect_same(one);
    }
  }
  for (const float extreme : {65519.0F, 65520.0F, 1e10F, 3.4e38F, 1e-30F, 1e-45F}) {
    expect_same(extreme);
    expect_same(-extreme);
  }
}

TEST(KernelNumbers, SixteenBitsConvertAsInLibTorch) {
  expect_conversions_of_libtorch<kernels::BFloat16, at::BFloat16>();
  expect_conversions_of_libtorch<kernels::Half, at::Half>();
}

}  // namespace
}  // namespace cacute::testing
