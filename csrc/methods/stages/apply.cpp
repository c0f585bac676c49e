#include "methods/stages/apply.h"

#include <ATen/ATen.h>

#include <algorithm>

#include "libtorch/foreach.h"
#include "methods/stages/layer_state.h"

namespace cacute::detail {
namespace {

/// With the average at the values, the lead is 0, and z is taken to be y.
void start_averages_anew(const std::vector<Operands>& all) {
  Tensors averages;
  Tensors values;
  Tensors narrow_averages;
  Tensors remainders;
  for (const Operands& one : all) {
    if (one.update.share == 1) {
      averages.push_back(one.average);
      values.push_back(one.value);
      if (one.remainder.defined()) {
        narrow_averages.push_back(one.average);
        remainders.push_back(one.remainder);
      }
    }
  }
  copy_each(averages, values);
  for_each_kind(narrow_averages, remainders,
                [](const Tensors& some, const Tensors& theirs) { multi::add_(some, theirs); });
}

}  // namespace

Move apply(const Plan& plan, InPlaceStep& step, Direction& direction, bool averages) {
  ParameterViews& views = step.views();
  std::vector<Tensors> written = direction.written_state();
  written.push_back(averages ? views.state(kAverage) : Tensors(views.size()));
  const auto move_by = [&](double fraction) {
    std::vector<Operands> operands = views.operands();
    std::vector<double> step_sizes(views.size());
    for (std::size_t i = 0; i < views.size(); ++i) {
      const LayerPlan own = plan.layers[i].shortened_to(fraction);
      step_sizes[i] = own.step_size.taken;
      operands[i].average = written.back()[i];
      operands[i].update =
          kernels::update_scalars(std::max(1 - step_sizes[i] * own.decay, 0.0), own.share);
    }
    if (averages) {
      start_averages_anew(operands);
    }
    direction.move(std::move(operands), step_sizes);
  };
  return step.apply(move_by, written);
}

}  // namespace cacute::detail
