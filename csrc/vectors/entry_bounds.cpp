#include "vectors/entry_bounds.h"

#include <ATen/ExpandUtils.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "base/bound_options.h"
#include "base/errors.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

constexpr double kUnbounded = std::numeric_limits<double>::infinity();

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

/// New memory with the bound of each real entry. Both parts of a complex one have the same.
at::Tensor spread_bound(const at::Tensor& tensor, const at::Tensor& bound, double none,
                        const char* name, const char* caller) {
  if (bound.defined() &&
      (bound.is_complex() || !at::is_expandable_to(bound.sizes(), tensor.sizes()))) {
    refuse("{}: {} must be real, and fit the parameter's shape [{}], got shape [{}]", caller, name,
           fmt::join(tensor.sizes(), ", "), fmt::join(bound.sizes(), ", "));
  }
  const at::Tensor host =
      bound.defined() ? bound.detach().cpu().to(at::kDouble) : at::scalar_tensor(none, at::kDouble);
  const at::Tensor entries = host.expand(tensor.sizes()).reshape({-1, 1});
  return entries.expand({-1, tensor.is_complex() ? 2 : 1})
      .clone(at::MemoryFormat::Contiguous)
      .view({-1});
}

}  // namespace

std::pair<double, double> rounded_inwards(at::ScalarType type, double lower, double upper) {
  const double low = rounded_up(type, lower);
  const double high = -rounded_up(type, -upper);
  // Bounds that fix a parameter may have no number of its dtype between them.
  return low > high ? std::pair(nearest_in(type, lower), nearest_in(type, lower))
                    : std::pair(low, high);
}

std::pair<at::Tensor, at::Tensor> bounds_of_entries(const at::Tensor& tensor,
                                                    const at::Tensor& lower,
                                                    const at::Tensor& upper, const char* caller) {
  const at::Tensor lows = spread_bound(tensor, lower, -kUnbounded, kLowerBound, caller);
  const at::Tensor highs = spread_bound(tensor, upper, kUnbounded, kUpperBound, caller);
  auto* low = lows.data_ptr<double>();
  auto* high = highs.data_ptr<double>();
  const at::ScalarType type = tensor.scalar_type();
  for (std::int64_t entry = 0, count = lows.numel(); entry < count; ++entry) {
    if (!(low[entry] <= high[entry]) || low[entry] == kUnbounded || high[entry] == -kUnbounded) {
      refuse(
          "{}: lower_bound must not exceed upper_bound, and they must leave a finite value between "
          "them, got {} and {} at entry {}",
          caller, low[entry], high[entry], entry / (tensor.is_complex() ? 2 : 1));
    }
    std::tie(low[entry], high[entry]) = rounded_inwards(type, low[entry], high[entry]);
  }
  return {lows, highs};
}

}  // namespace cacute::detail
