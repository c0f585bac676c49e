#include "methods/stages/apply.h"

#include <algorithm>

#include "methods/stages/layer_state.h"

namespace cacute::detail {

Move apply(const Plan& plan, MiniBatchStep& step, Direction& direction, bool averages) {
  ParameterViews& views = step.views();
  std::vector<Tensors> written = direction.written_state();
  const Tensors gaps = averages ? views.state(kGap) : Tensors(views.size());
  const Tensors fingerprints = averages ? views.state(kFingerprint) : Tensors(views.size());
  written.insert(written.end(), {gaps, fingerprints});
  const auto move_by = [&](double fraction) {
    std::vector<Operands> operands = views.operands();
    std::vector<double> step_sizes(views.size());
    for (std::size_t i = 0; i < views.size(); ++i) {
      const LayerPlan own = plan.layers[i].shortened_to(fraction);
      step_sizes[i] = own.step_size.taken;
      operands[i].gap = gaps[i];
      operands[i].fingerprint = fingerprints[i];
      operands[i].update =
          kernels::update_scalars(std::max(1 - step_sizes[i] * own.decay, 0.0), own.average.share,
                                  own.average.keep, own.average.gap);
    }
    direction.move(std::move(operands), step_sizes);
  };
  return step.apply(move_by, written);
}

}  // namespace cacute::detail
