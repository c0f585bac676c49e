#pragma once

#include <ATen/core/Tensor.h>

#include "optimizer/state.h"

namespace cacute::detail {

/// The unit in which each parameter is best measured, kept in a method's state. Without it, the
/// step that a parameter of size 1e-3 allows is lost in the rounding of one of size 1e4.
class ParameterSizes {
 public:
  explicit ParameterSizes(State& state) : state_(state), sizes_(state.tensor("sizes")) {}

  /// A parameter counts as large if its value is, and its derivative is small to match. Either
  /// alone may be chance.
  void guess(const at::Tensor& x, const at::Tensor& gradient);
  /// Where a `guess` has led nowhere: takes the sizes from the largest derivatives of any guess.
  /// That finds a parameter which began far below its size. False if there are none to take.
  bool recall();
  void forget();

  bool are_equal() const { return !sizes_.defined(); }
  /// With equal sizes, each is the vector itself.
  at::Tensor times(const at::Tensor& vector) const;
  at::Tensor over(const at::Tensor& vector) const;

 private:
  State& state_;
  at::Tensor sizes_;
};

}  // namespace cacute::detail
