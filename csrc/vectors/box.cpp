#include "vectors/box.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

double nearest_in(at::ScalarType type, double value) {
  switch (c10::toRealValueType(type)) {
    case at::kDouble:
      return value;
    case at::kHalf:
      return at::Half(static_cast<float>(value));
    case at::kBFloat16:
      return at::BFloat16(static_cast<float>(value));
    default:
      return static_cast<float>(value);
  }
}

/// The least number of the dtype that is not below the value, or −∞ below the dtype's range.
double rounded_up(at::ScalarType type, double value) {
  double result = nearest_in(type, value);
  double nudge = std::max<double>(std::abs(value) * epsilon(type) / 8,
                                  std::numeric_limits<float>::denorm_min());
  for (; result < value && std::isfinite(result); nudge *= 2) {
    result = nearest_in(type, value + nudge);
  }
  return result;
}

}  // namespace

Box::Box(const ParameterVector& parameters, const std::vector<double>& lower,
         const std::vector<double>& upper) {
  const std::vector<ParameterVector::Segment>& segments = parameters.segments();
  if (std::all_of(segments.begin(), segments.end(), [&](const auto& segment) {
        return std::isinf(lower[segment.group]) && std::isinf(upper[segment.group]);
      })) {
    return;
  }
  std::vector<double> lows;
  std::vector<double> highs;
  for (const ParameterVector::Segment& segment : segments) {
    const at::ScalarType type = parameters.leaves()[segment.leaf].scalar_type();
    double low = rounded_up(type, lower[segment.group]);
    double high = -rounded_up(type, -upper[segment.group]);
    // Bounds that fix a parameter may have no number of its dtype between them.
    if (low > high) {
      low = high = nearest_in(type, lower[segment.group]);
    }
    lows.push_back(low);
    highs.push_back(high);
  }
  lower_ = parameters.spread(lows);
  upper_ = parameters.spread(highs);
}

at::Tensor Box::project(const at::Tensor& x) const {
  return has_bounds() ? at::minimum(at::maximum(x, lower_), upper_) : x;
}

at::Tensor Box::held(const at::Tensor& x, const at::Tensor& gradient) const {
  if (!has_bounds()) {
    return {};
  }
  return held_by_bounds(x, gradient, lower_, upper_);
}

at::Tensor without(const at::Tensor& marked, const at::Tensor& vector) {
  return marked.defined() ? vector.masked_fill(marked, 0) : vector;
}

}  // namespace cacute::detail
