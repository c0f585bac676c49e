#include <cacute/baselines/cubic.h>
#include <cacute/methods/cacun.h>

#include "methods/second_order/newton_steps.h"

namespace cacute {

detail::Move CaCuN::advance(detail::FullBatchStep& step) const {
  const double h = options().cubic_coefficient();
  if (step.descent().lowers(0.75 * h, 1.0 / 3) == detail::TrialResult::Pass) {
    return step.descent().accept(0.75 * h);
  }
  return cubic_newton_step(step, step.start(), h, options());
}

detail::Move baselines::Cubic::advance(detail::FullBatchStep& step) const {
  return cubic_newton_step(step, step.start(), options().cubic_coefficient(), options());
}

}  // namespace cacute
