#pragma once

// Tensors as the numbers of kernels/formulas.h. Each operator is one multi-tensor operation.

#include <algorithm>
#include <vector>

#include "libtorch/foreach.h"
#include "libtorch/operators.h"
#include "vectors/multi_tensor.h"

namespace cacute::detail {

/// A scalar for each tensor of a list.
using ScalarList = std::vector<at::Scalar>;

/// A copy shares its tensors. `+=`, `-=` and `*=` write into them, and `=` takes others.
struct TensorList {
  /// On the joined entries, since no multi-tensor operation does this.
  TensorList nan_to_num(double nan, double above, double below) const {
    return {split_like(joined(tensors).nan_to_num(nan, above, below), tensors)};
  }

  Tensors tensors;
};

inline TensorList operator+(const TensorList& a, const TensorList& b) {
  return {multi::add(a.tensors, b.tensors)};
}
inline TensorList operator+(const TensorList& a, const ScalarList& b) {
  return {multi::add(a.tensors, b)};
}
inline TensorList operator-(const TensorList& a, const TensorList& b) {
  return {multi::sub(a.tensors, b.tensors)};
}
inline TensorList operator-(const TensorList& a, const ScalarList& b) {
  return {multi::sub(a.tensors, b)};
}
inline TensorList operator*(const TensorList& a, const TensorList& b) {
  return {multi::mul(a.tensors, b.tensors)};
}
inline bool are_all_one(const ScalarList& list) {
  return std::all_of(list.begin(), list.end(),
                     [](const at::Scalar& one) { return one.toDouble() == 1; });
}
/// These two give `b` itself for a factor of 1.
inline TensorList operator*(const ScalarList& a, const TensorList& b) {
  return are_all_one(a) ? b : TensorList{multi::mul(b.tensors, a)};
}
inline TensorList operator*(double a, const TensorList& b) {
  return a == 1 ? b : TensorList{multi::mul(b.tensors, a)};
}
inline TensorList operator/(const TensorList& a, const TensorList& b) {
  return {multi::div(a.tensors, b.tensors)};
}
inline void operator+=(TensorList& a, const TensorList& b) {
  multi::add_(a.tensors, b.tensors);
}
inline void operator-=(TensorList& a, const TensorList& b) {
  multi::sub_(a.tensors, b.tensors);
}
inline void operator*=(TensorList& a, const ScalarList& b) {
  if (!are_all_one(b)) {
    multi::mul_(a.tensors, b);
  }
}
inline TensorList sqrt(const TensorList& a) {
  return {multi::sqrt(a.tensors)};
}
inline TensorList abs(const TensorList& a) {
  return {multi::abs(a.tensors)};
}
inline TensorList unless_negative(const TensorList& margin, const TensorList& x) {
  const at::Tensor is_negative = joined(margin.tensors, x.tensors).lt(0);
  return {split_like(joined(x.tensors).masked_fill(is_negative, 0), x.tensors)};
}

/// By a scalar that is not read from its device, which takes the joined entries too.
inline TensorList operator*(const at::Tensor& a, const TensorList& b) {
  return {split_like(joined(b.tensors).mul(a), b.tensors)};
}

}  // namespace cacute::detail
