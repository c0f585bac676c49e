#pragma once

#include <ATen/core/Tensor.h>

#include <vector>

#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// A number for each group, spread over the parameter vector as `largest() * relative(·)`.
class GroupWeights {
 public:
  GroupWeights(const ParameterVector& parameters, const std::vector<double>& by_group);

  double largest() const { return largest_; }
  bool is_uniform() const { return !ratios_.defined(); }

  /// Each entry times its weight over the largest. With uniform weights, the vector itself.
  at::Tensor relative(const at::Tensor& vector) const;
  /// What `relative` turns into this vector, where no weight is 0.
  at::Tensor before_relative(const at::Tensor& vector) const;
  /// Each entry times its weight.
  at::Tensor times(const at::Tensor& vector) const;
  /// Zeroes the entries whose weight is 0, also where they are NaN, unless all weights are 0.
  at::Tensor masked(const at::Tensor& vector) const;

 private:
  double largest_ = 0;
  at::Tensor ratios_;
  at::Tensor is_zero_;
};

}  // namespace cacute::detail
