#include <cacute/baselines/polyak.h>

#include "drivers/full_batch_step.h"

namespace cacute::baselines {

detail::Move Polyak::advance(detail::FullBatchStep& step) const {
  const detail::Point& start = step.start();
  const double gap = start.loss - options().optimal_loss();
  if (gap <= 0) {
    return detail::Move::stop(Status::Converged);
  }
  return step.move_scaled(start.x, start.gradient, gap / start.gradient_norm / start.gradient_norm,
                          Regime::Gradient);
}

}  // namespace cacute::baselines
