#pragma once

// The types of the kernels' memory and arithmetic. NVRTC compiles this folder with no header from
// elsewhere, not even the standard library's.

#ifdef __CUDACC__
#define CACUTE_INLINE __device__ __forceinline__
#else
#include <math.h>
#include <string.h>
#define CACUTE_INLINE inline __attribute__((always_inline))
#endif

namespace cacute::kernels {

using Index = long long;

struct BFloat16 {
  unsigned short bits;
};

struct Half {
  unsigned short bits;
};

template <typename T>
struct Widening {
  using Type = float;
};
template <>
struct Widening<double> {
  using Type = double;
};
/// The type in which values of type T are computed, and their state is kept.
template <typename T>
using Wide = typename Widening<T>::Type;

/// The largest size that rounds to zero in that type.
template <typename T>
constexpr float kRoundsToZero = 0;
template <>
inline constexpr float kRoundsToZero<BFloat16> = 0x1p-134F;
template <>
inline constexpr float kRoundsToZero<Half> = 0x1p-25F;

/// The integer of so many bytes.
template <int kBytes>
struct Bits {
  using Type = unsigned;
};
template <>
struct Bits<8> {
  using Type = unsigned long long;
};

template <typename To, typename From>
CACUTE_INLINE To same_bits(From from) {
  To to;
  memcpy(&to, &from, sizeof(to));
  return to;
}

CACUTE_INLINE float widen(float x) {
  return x;
}
CACUTE_INLINE double widen(double x) {
  return x;
}
CACUTE_INLINE float widen(BFloat16 x) {
  return same_bits<float>(static_cast<unsigned>(x.bits) << 16U);
}
CACUTE_INLINE float widen(Half x) {
  const unsigned size = x.bits & 0x7fffU;
  const auto subnormal = same_bits<unsigned>(static_cast<float>(static_cast<int>(size)) * 0x1p-24F);
  const unsigned normal = (size << 13U) + (size >= 0x7c00U ? 0x70000000U : 0x38000000U);
  return same_bits<float>((x.bits & 0x8000U) << 16U | (size < 0x400U ? subnormal : normal));
}

/// To the nearest, and to the even one in a tie.
template <typename T>
CACUTE_INLINE T narrow(Wide<T> x) {
  return x;
}
template <>
CACUTE_INLINE BFloat16 narrow<BFloat16>(float x) {
  const auto bits = same_bits<unsigned>(x);
  const unsigned rounded = (bits + 0x7fffU + (bits >> 16U & 1U)) >> 16U;
  return {static_cast<unsigned short>((bits & 0x7fffffffU) > 0x7f800000U ? 0x7fc0U : rounded)};
}
template <>
CACUTE_INLINE Half narrow<Half>(float x) {
  const auto bits = same_bits<unsigned>(x);
  const unsigned size = bits & 0x7fffffffU;
  // Numbers near a half are as far apart as the subnormal ones of 16 bits, so this sum rounds.
  const unsigned subnormal = same_bits<unsigned>(same_bits<float>(size) + 0.5F) - 0x3f000000U;
  const unsigned normal = (size - 0x38000000U + 0xfffU + (size >> 13U & 1U)) >> 13U;
  const unsigned number = size < 0x38800000U ? subnormal : (normal < 0x7c00U ? normal : 0x7c00U);
  const unsigned sign = bits >> 16U & 0x8000U;
  return {static_cast<unsigned short>(sign | (size > 0x7f800000U ? 0x7e00U : number))};
}

template <typename T>
CACUTE_INLINE Wide<T> load(const T* memory, Index i) {
  return widen(memory[i]);
}
template <typename T>
CACUTE_INLINE void store(T* memory, Index i, Wide<T> x) {
  memory[i] = narrow<T>(x);
}

template <typename T>
CACUTE_INLINE unsigned load_bits(const T* memory, Index i) {
  return memory[i];
}
template <typename T>
CACUTE_INLINE void store_bits(T* memory, Index i, unsigned bits) {
  memory[i] = static_cast<T>(bits);
}

// What the formulas need of a number, beside its operators.

CACUTE_INLINE float sqrt(float x) {
  return ::sqrtf(x);
}
CACUTE_INLINE double sqrt(double x) {
  return ::sqrt(x);
}
CACUTE_INLINE float finite_or_zero(float x) {
  return x * 0 == 0 ? x : 0;
}
CACUTE_INLINE double finite_or_zero(double x) {
  return x * 0 == 0 ? x : 0;
}
CACUTE_INLINE float abs(float x) {
  return ::fabsf(x);
}
CACUTE_INLINE double abs(double x) {
  return ::fabs(x);
}
/// By bits. GCC would merge a series of `?:` into branches that it cannot vectorise.
template <typename N, typename Other>
CACUTE_INLINE N choose(bool condition, N x, Other other) {
  using Word = typename Bits<sizeof(N)>::Type;
  const Word mask = Word{0} - static_cast<Word>(condition);
  return same_bits<N>((same_bits<Word>(x) & mask) |
                      (same_bits<Word>(static_cast<N>(other)) & ~mask));
}
/// x, or 0 where the margin is negative.
template <typename N>
CACUTE_INLINE N unless_negative(N margin, N x) {
  return choose(!(margin < 0), x, 0);
}
/// The 32 bits that hold the last of the fraction, and those before them.
CACUTE_INLINE unsigned low_bits(float x) {
  return same_bits<unsigned>(x);
}
CACUTE_INLINE unsigned low_bits(double x) {
  return static_cast<unsigned>(same_bits<unsigned long long>(x));
}
CACUTE_INLINE unsigned high_bits(float /*x*/) {
  return 0;
}
CACUTE_INLINE unsigned high_bits(double x) {
  return static_cast<unsigned>(same_bits<unsigned long long>(x) >> 32U);
}
CACUTE_INLINE float with_last_bit(float x, bool bit) {
  return same_bits<float>((same_bits<unsigned>(x) & ~1U) | (bit ? 1U : 0U));
}
CACUTE_INLINE double with_last_bit(double x, bool bit) {
  return same_bits<double>((same_bits<unsigned long long>(x) & ~1ULL) | (bit ? 1ULL : 0ULL));
}
/// For tensors.
template <typename N>
N finite_or_zero(const N& x) {
  return x.nan_to_num(0.0, 0.0, 0.0);
}

}  // namespace cacute::kernels
