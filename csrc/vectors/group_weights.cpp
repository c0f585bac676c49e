#include "vectors/group_weights.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <map>

namespace cacute::detail {

GroupWeights::GroupWeights(const ParameterVector& parameters, const std::vector<double>& by_group) {
  std::map<std::size_t, std::int64_t> sizes;
  for (const ParameterVector::Segment& segment : parameters.segments()) {
    sizes[segment.group] += segment.size;
    largest_ = std::max(largest_, by_group[segment.group]);
  }
  double least = largest_;
  for (const auto& [group, size] : sizes) {
    least = std::min(least, by_group[group]);
  }
  if (least == largest_) {
    return;
  }
  std::vector<at::Tensor> pieces;
  pieces.reserve(sizes.size());
  for (const auto& [group, size] : sizes) {
    pieces.push_back(at::full({size}, by_group[group] / largest_, parameters.options()));
  }
  ratios_ = at::cat(pieces);
  if (least == 0) {
    is_zero_ = ratios_.eq(0);
  }
}

at::Tensor GroupWeights::relative(const at::Tensor& vector) const {
  return is_uniform() ? vector : vector * ratios_;
}

at::Tensor GroupWeights::times(const at::Tensor& vector) const {
  return largest_ == 1 ? relative(vector) : relative(vector) * largest_;
}

at::Tensor GroupWeights::masked(const at::Tensor& vector) const {
  return is_zero_.defined() ? vector.masked_fill(is_zero_, 0) : vector;
}

}  // namespace cacute::detail
