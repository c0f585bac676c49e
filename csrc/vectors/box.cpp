#include "vectors/box.h"

#include <cacute/options.h>

#include <algorithm>
#include <cmath>

#include "base/bound_options.h"
#include "base/errors.h"
#include "libtorch/operators.h"
#include "vectors/entry_bounds.h"

namespace cacute::detail {
namespace {

using torch::optim::OptimizerParamGroup;

const OptionSet& bounded_options(const OptimizerParamGroup& group) {
  return dynamic_cast<const OptionSet&>(group.options());
}

double number_bound(const OptimizerParamGroup& group, const char* name) {
  return std::get<double>(bounded_options(group).get(name));
}

/// One of a group's bounds, as a tensor for each of its parameters.
Tensors bound_by_parameter(const OptimizerParamGroup& group, const char* name) {
  const Tensors& parameters = group.params();
  const Tensors& given = bounded_options(group).entry_bounds(name);
  if (given.size() > 1 && given.size() != parameters.size()) {
    refuse("{}: {} lists {} tensors for a group of {} parameter(s)",
           bounded_options(group).method(), name, given.size(), parameters.size());
  }
  if (given.size() > 1) {
    return given;
  }
  const at::Tensor whole =
      given.empty() ? at::scalar_tensor(number_bound(group, name), at::kDouble) : given[0];
  std::int64_t total = 0;
  for (const at::Tensor& parameter : parameters) {
    total += parameter.numel();
  }
  const bool is_flat = whole.dim() == 1 && whole.numel() == total;
  Tensors bounds;
  std::int64_t offset = 0;
  for (const at::Tensor& parameter : parameters) {
    bounds.push_back(is_flat ? whole.narrow(0, offset, parameter.numel()).reshape(parameter.sizes())
                             : whole);
    offset += parameter.numel();
  }
  return bounds;
}

}  // namespace

Box::Box(const ParameterVector& parameters, const std::vector<OptimizerParamGroup>& groups) {
  if (!bounded_options(groups.front()).has(kLowerBound) || parameters.size() == 0) {
    return;
  }
  const auto has_tensors = [](const OptimizerParamGroup& group) {
    return !bounded_options(group).entry_bounds(kLowerBound).empty() ||
           !bounded_options(group).entry_bounds(kUpperBound).empty();
  };
  const auto has_numbers = [](const OptimizerParamGroup& group) {
    return std::isfinite(number_bound(group, kLowerBound)) ||
           std::isfinite(number_bound(group, kUpperBound));
  };
  if (std::any_of(groups.begin(), groups.end(), has_tensors)) {
    spread_tensors(parameters, groups);
  } else if (std::any_of(groups.begin(), groups.end(), has_numbers)) {
    spread_numbers(parameters, groups);
  }
}

void Box::spread_numbers(const ParameterVector& parameters,
                         const std::vector<OptimizerParamGroup>& groups) {
  std::vector<double> lows;
  std::vector<double> highs;
  for (const ParameterVector::Segment& segment : parameters.segments()) {
    const auto [low, high] = rounded_inwards(parameters.leaves()[segment.leaf].scalar_type(),
                                             number_bound(groups[segment.group], kLowerBound),
                                             number_bound(groups[segment.group], kUpperBound));
    lows.push_back(low);
    highs.push_back(high);
  }
  lower_ = parameters.spread(lows);
  upper_ = parameters.spread(highs);
}

void Box::spread_tensors(const ParameterVector& parameters,
                         const std::vector<OptimizerParamGroup>& groups) {
  const auto by_position = [&](const char* name) {
    Tensors all;
    for (const OptimizerParamGroup& group : groups) {
      const Tensors bounds = bound_by_parameter(group, name);
      all.insert(all.end(), bounds.begin(), bounds.end());
    }
    return all;
  };
  const Tensors lower = by_position(kLowerBound);
  const Tensors upper = by_position(kUpperBound);
  Tensors lows;
  Tensors highs;
  for (const ParameterVector::Segment& segment : parameters.segments()) {
    std::tie(lows.emplace_back(), highs.emplace_back()) =
        bounds_of_entries(parameters.leaves()[segment.leaf], lower[segment.position],
                          upper[segment.position], bounded_options(groups.front()).method());
  }
  const at::TensorOptions& options = parameters.options();
  lower_ = at::cat(lows).to(options.dtype()).to(options.device());
  upper_ = at::cat(highs).to(options.dtype()).to(options.device());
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
