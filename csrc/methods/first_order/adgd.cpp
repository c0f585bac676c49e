#include <cacute/baselines/adgd.h>

#include <algorithm>
#include <cmath>

#include "drivers/full_batch_step.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::baselines {

detail::Move AdGD::advance(detail::FullBatchStep& step) const {
  detail::State& state = step.state();
  const detail::Point& start = step.start();
  const double scale = step.objective().learning_rates().largest();
  const double last = state.number("last_step_size", 0);
  // A first step that rounding swallows would teach nothing.
  const double t =
      last > 0 ? state.number("step_size", 0)
               : std::max(options().initial_step(), 16 * detail::epsilon(start.x.scalar_type()) *
                                                        detail::read(detail::l2_norm(start.x)) /
                                                        start.gradient_norm / scale);
  detail::Move move = step.move_scaled(start.x, start.gradient, t, Regime::Gradient);
  if (!move.moved()) {
    return move;
  }
  // Both gradients come from this step's closure, since the next one may be another function.
  const std::vector<double> changes = detail::read_all(
      {detail::l2_norm(move.x - start.x),
       detail::l2_norm(step.objective().evaluate(move.x).gradient - start.gradient)});
  const double taken = move.report.step_size / scale;
  const double next = std::min(std::sqrt(1 + taken / last) * taken, changes[0] / (2 * changes[1]));
  state.set("last_step_size", taken);
  // It is infinite if the first step left the gradient as it was.
  state.set("step_size", std::isfinite(next) ? next : 2 * taken);
  return move;
}

}  // namespace cacute::baselines
