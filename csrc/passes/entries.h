#pragma once

// A tensor as the numbers of kernels/edits.h, which choose and look at bits. No multi-tensor
// operation does that, so lists are joined first. Integers are int32, and wrap around.

#include <cstdint>
#include <type_traits>

#include "kernels/edits.h"
#include "kernels/formulas.h"
#include "libtorch/operators.h"

namespace cacute::detail {

struct Entries {
  at::Tensor tensor;
};

inline const at::Tensor& operand_of(const Entries& entries) {
  return entries.tensor;
}
inline at::Scalar operand_of(double number) {
  return number;
}
template <typename Integer, typename = std::enable_if_t<std::is_integral_v<Integer>>>
at::Scalar operand_of(Integer number) {
  return static_cast<std::int64_t>(number);
}

#define CACUTE_ENTRIES_OPERATOR(symbol, name)                 \
  template <typename Other>                                   \
  Entries operator symbol(const Entries& a, const Other& b) { \
    return {a.tensor.name(operand_of(b))};                    \
  }

CACUTE_ENTRIES_OPERATOR(+, add)
CACUTE_ENTRIES_OPERATOR(-, sub)
CACUTE_ENTRIES_OPERATOR(*, mul)
CACUTE_ENTRIES_OPERATOR(&, bitwise_and)
CACUTE_ENTRIES_OPERATOR(|, bitwise_or)
CACUTE_ENTRIES_OPERATOR(>>, bitwise_right_shift)
CACUTE_ENTRIES_OPERATOR(==, eq)
CACUTE_ENTRIES_OPERATOR(!=, ne)
CACUTE_ENTRIES_OPERATOR(>, gt)

#undef CACUTE_ENTRIES_OPERATOR

inline Entries abs(const Entries& x) {
  return {x.tensor.abs()};
}
inline Entries choose(const Entries& condition, const Entries& x, const Entries& other) {
  return {at::where(condition.tensor, x.tensor, other.tensor)};
}
template <typename Number>
Entries choose(const Entries& condition, const Entries& x, Number other) {
  return {x.tensor.masked_fill(condition.tensor.logical_not(), operand_of(other))};
}

inline Entries as_integers(const Entries& x) {
  return {x.tensor.view(x.tensor.scalar_type() == at::kDouble ? at::kLong : at::kInt)};
}
inline Entries low_bits(const Entries& x) {
  return {as_integers(x).tensor.to(at::kInt)};
}
inline Entries high_bits(const Entries& x) {
  return {x.tensor.scalar_type() == at::kDouble ? (as_integers(x) >> 32).tensor.to(at::kInt)
                                                : x.tensor.new_zeros({}, at::kInt)};
}
inline Entries with_last_bit(const Entries& x, const Entries& bit) {
  return {((as_integers(x) & -2) | bit).tensor.view(x.tensor.scalar_type())};
}

/// Between fingerprints and the bfloat16 that holds them.
inline Entries codes_in(const at::Tensor& fingerprints) {
  return Entries{fingerprints.view(at::kShort).to(at::kInt)} & 0xffffU;
}
inline at::Tensor stored_form_of(const Entries& codes) {
  return codes.tensor.to(at::kShort).view(at::kBFloat16);
}

inline float rounds_to_zero(at::ScalarType type) {
  if (type == at::kHalf) {
    return kernels::kRoundsToZero<kernels::Half>;
  }
  return type == at::kBFloat16 ? kernels::kRoundsToZero<kernels::BFloat16> : 0;
}

/// `rounded` has the parameter's dtype.
inline at::Tensor with_remainder(const at::Tensor& rounded, const at::Tensor& remainder) {
  const auto round = [&](const Entries& whole) {
    return Entries{whole.tensor.to(rounded.scalar_type()).to(remainder.scalar_type())};
  };
  return kernels::whole_of(Entries{rounded.to(remainder.scalar_type())}, Entries{remainder}, round)
      .tensor;
}

}  // namespace cacute::detail
