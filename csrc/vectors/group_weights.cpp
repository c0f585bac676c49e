#include "vectors/group_weights.h"

#include <algorithm>

#include "libtorch/operators.h"

namespace cacute::detail {

GroupWeights::GroupWeights(const ParameterVector& parameters, const std::vector<double>& by_group) {
  std::vector<double> weights;
  for (const ParameterVector::Segment& segment : parameters.segments()) {
    weights.push_back(by_group[segment.group]);
    largest_ = std::max(largest_, weights.back());
  }
  const double least = weights.empty() ? 0 : *std::min_element(weights.begin(), weights.end());
  if (least == largest_) {
    return;
  }
  for (double& weight : weights) {
    weight /= largest_;
  }
  ratios_ = parameters.spread(weights);
  if (least == 0) {
    is_zero_ = ratios_.eq(0);
  }
}

at::Tensor GroupWeights::relative(const at::Tensor& vector) const {
  return is_uniform() ? vector : vector * ratios_;
}

at::Tensor GroupWeights::before_relative(const at::Tensor& vector) const {
  return is_uniform() ? vector : masked(vector / ratios_);
}

at::Tensor GroupWeights::times(const at::Tensor& vector) const {
  return largest_ == 1 ? relative(vector) : relative(vector) * largest_;
}

at::Tensor GroupWeights::masked(const at::Tensor& vector) const {
  return is_zero_.defined() ? vector.masked_fill(is_zero_, 0) : vector;
}

}  // namespace cacute::detail
