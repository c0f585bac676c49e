#pragma once

// Under averaging, each entry of the values y has its gap y − x to the average, and a fingerprint
// of the y that the last step wrote. An entry that no longer matches it was edited, and the edit
// stays: `eval` passes it over, and the next step drops its gap. If it is edited before that step
// too, as under a constraint, it keeps its gap from then on, since the steps need that momentum.
//
// N is one entry or a vector of them, and P the same for fingerprints. `zero` is the largest size
// that the parameter's dtype rounds to zero.

#include "kernels/numbers.h"

namespace cacute::kernels {

/// That of zero. It matches no value, so a pruned entry always counts as edited.
constexpr unsigned kNoFingerprint = 0;

/// One of 64,514 codes. Each is the bits of a normal bfloat16, since NCCL and Gloo send no 16-bit
/// integers, and a NaN would not survive a cast.
template <typename N>
CACUTE_INLINE auto code_of(const N& value) {
  constexpr unsigned kGolden = 0x61c88647U;
  const auto bits = low_bits(value) + high_bits(value) * kGolden;
  // The mask is for tensors, whose integers have a sign.
  const auto hash = ((bits * kGolden) >> 16U) & 0xffffU;
  // Squeeze the bits after the sign, to keep clear of the lowest and the highest exponent.
  return hash - ((hash >> 6U) & 0x1ffU) + 0x80U;
}

template <typename N, typename P>
CACUTE_INLINE auto matches(const N& value, const P& fingerprint, float zero) {
  const auto is_same = code_of(value) == fingerprint;
  const auto is_not_zero = abs(value) > zero;
  return is_same & is_not_zero;
}

/// Whether it was edited twice in a row, and not to zero. A gap's last bit tells of the first time.
template <typename N, typename Mask>
CACUTE_INLINE auto is_constrained(const N& value, const N& gap, const Mask& is_intact, float zero) {
  const auto is_edited = is_intact == 0;
  // GCC cannot vectorise `& 1U` as a condition.
  const auto was_edited = (low_bits(gap) | 1U) == low_bits(gap);
  const auto is_not_zero = abs(value) > zero;
  return is_edited & was_edited & is_not_zero;
}

/// The gap that a step goes on with.
template <typename N, typename Mask>
CACUTE_INLINE N kept_gap(const N& value, const N& gap, const Mask& is_intact, float zero) {
  const auto is_held = is_constrained(value, gap, is_intact, zero);
  return choose(is_intact | is_held, gap, 0.0F);
}

/// Brings a new value and gap into their stored form, and returns the fingerprint.
template <typename N, typename Mask>
CACUTE_INLINE auto seal(N& value, N& gap, const Mask& was_intact, float zero) {
  const auto is_edited = was_intact == 0;
  const auto has_gap = gap != 0.0F;
  gap = with_last_bit(gap, is_edited & has_gap);
  // After one round trip, further ones round nothing (Reiser and Knuth, 1975). So `train` undoes
  // `eval` exactly, and neither writes to the gap.
  const N average = value - gap;
  value = average + gap;
  // Pruning would not show in an entry that is zero already, in either mode.
  const auto has_value = abs(value) > zero;
  const auto has_average = abs(value - gap) > zero;
  gap = choose(has_value & has_average, gap, 0.0F);
  return choose(has_value, code_of(value), kNoFingerprint);
}

/// Whether an entry holds the average.
template <typename N, typename P>
CACUTE_INLINE auto matches_as_average(const N& value, const N& gap, const P& fingerprint,
                                      float zero) {
  const auto is_not_zero = abs(value) > zero;
  const auto leads_back = matches(value + gap, fingerprint, zero);
  return is_not_zero & leads_back;
}

/// Moves an entry from y to x, or back. An edited one stays, and loses its fingerprint so that it
/// cannot match by chance later.
template <typename N, typename P>
CACUTE_INLINE void switch_point(bool to_average, N& value, const N& gap, P& fingerprint,
                                float zero) {
  // Factors, since GCC cannot vectorise a choice between two conditions.
  const auto is_intact =
      matches_as_average(value, gap * (to_average ? 0.0F : 1.0F), fingerprint, zero);
  value = choose(is_intact, value + gap * (to_average ? -1.0F : 1.0F), value);
  fingerprint = choose(is_intact, fingerprint, kNoFingerprint);
}

/// From the two points themselves, which are `value` and `gap` at first. Returns the fingerprint.
template <typename N>
CACUTE_INLINE auto take_gap(bool holds_average, N& value, N& gap, float zero) {
  const N average = holds_average ? value : gap;
  value = holds_average ? gap : value;
  const N difference = value - average;
  gap = choose(difference * 0.0F == 0.0F, difference, 0.0F);
  return seal(value, gap, abs(value) > zero, zero);
}

}  // namespace cacute::kernels
