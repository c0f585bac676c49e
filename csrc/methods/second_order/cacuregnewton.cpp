#include <cacute/baselines/regnewton.h>
#include <cacute/methods/cacuregnewton.h>

#include "methods/second_order/newton_steps.h"

namespace cacute {

detail::Move CaCuRegNewton::advance(detail::FullBatchStep& step) const {
  const double h = options().cubic_coefficient();
  if (step.descent().lowers(h, 1.0 / 96) == detail::TrialResult::Pass) {
    return step.descent().accept(h);
  }
  return regularised_newton_step(step, h, options());
}

detail::Move baselines::RegNewton::advance(detail::FullBatchStep& step) const {
  return regularised_newton_step(step, options().cubic_coefficient(), options());
}

}  // namespace cacute
