#include "methods/averaging/descent.h"

#include <ATen/ATen.h>

#include <algorithm>

#include "libtorch/foreach.h"

namespace cacute::detail {
namespace {

using Subtract = std::function<void(const Tensors&)>;

bool any_shrinks(const std::vector<Stride>& strides) {
  return std::any_of(strides.begin(), strides.end(), [](auto one) { return one.shrink != 1; });
}

void descend_plainly(const Tensors& values, const std::vector<Stride>& strides,
                     const Subtract& subtract) {
  if (any_shrinks(strides)) {
    multi::mul_(values, multi::scalars(strides, &Stride::shrink));
  }
  subtract(values);
}

void start_new_averages(const Tensors& values, const Tensors& averages,
                        const std::vector<Stride>& strides) {
  Tensors targets;
  Tensors sources;
  for (std::size_t i = 0; i < strides.size(); ++i) {
    if (strides[i].share == 1) {
      targets.push_back(averages[i]);
      sources.push_back(values[i]);
    }
  }
  copy_each(targets, sources);
}

void descend_with_average(const Tensors& values, const Tensors& averages,
                          const std::vector<Stride>& strides, const Subtract& subtract) {
  start_new_averages(values, averages, strides);
  // Before the step, this is 1 − β times the lead.
  Tensors leads = multi::mul(values, multi::scalars(strides, [](const Stride& stride) {
                               return (stride.shrink - 1) * kGapOverLead;
                             }));
  multi::add_(leads, multi::sub(values, averages));
  leads = split_like(joined(leads).nan_to_num_(0.0, 0.0, 0.0).div_(kGapOverLead), leads);
  subtract(leads);
  multi::add_(averages, multi::mul(leads, multi::scalars(strides, &Stride::share)));
  multi::mul_(leads, multi::scalars(strides, [](const Stride& stride) {
                return kGapOverLead * (1 - stride.share);
              }));
  multi::add_(leads, averages);
  copy_each(values, leads);
}

}  // namespace

void Descent::apply(const Pack& pack, const Subtract& subtract) const {
  slots_.edit_values(pack, remainders_, [&](const Tensors& values) {
    if (averages_[pack.first].defined()) {
      descend_with_average(values, pack.of(averages_), pack.of(strides_), subtract);
    } else {
      descend_plainly(values, pack.of(strides_), subtract);
    }
  });
}

}  // namespace cacute::detail
