#include <cacute/baselines/acccubic.h>
#include <cacute/methods/acccacun.h>

#include <cmath>

#include "libtorch/operators.h"
#include "methods/second_order/newton_steps.h"
#include "vectors/algebra.h"

namespace cacute {
namespace {

/// The point y from which step k starts. Where y is of no use, the acceleration starts again.
detail::Point extrapolate(detail::FullBatchStep& step, double h) {
  detail::State& state = step.state();
  const detail::Point& start = step.start();
  const at::Tensor sum = state.tensor("gradient_sum");
  if (sum.defined()) {
    const double length = detail::read(detail::l2_norm(sum));
    const at::Tensor v = detail::shifted(state.tensor("anchor"), sum,
                                         length > 0 ? -1 / std::sqrt(12 * h * length) : 0);
    const at::Tensor pull = step.objective().learning_rates().times(v - start.x);
    detail::Point y =
        step.objective().evaluate(start.x.add(pull, 3 / (state.number("steps", 0) + 3)));
    if (!step.check_convergence(y)) {
      return y;
    }
  }
  state.set("anchor", start.x);
  state.set("gradient_sum", at::zeros_like(start.x));
  state.set("steps", 0.0);
  return start;
}

detail::Move accelerated_step(detail::FullBatchStep& step, double h, const OptionSet& options,
                              bool tries_gradient) {
  detail::Point y = extrapolate(step, h);
  detail::State& state = step.state();
  const double k = state.number("steps", 0);

  std::optional<detail::Move> move;
  at::Tensor gradient = y.gradient;
  if (tries_gradient) {
    detail::Line line(step.objective(), y, y.gradient, /*with_curvature=*/false);
    const double share = k == 0 ? std::sqrt(2.0) / 3 : 1 / std::sqrt(3.0);
    if (line.lowers(h, share) == detail::TrialResult::Pass) {
      move = line.accept(h);
    }
  }
  if (!move) {
    move = cubic_newton_step(step, y, 2 * h, options);
    if (move->moved() && k >= 1) {
      gradient = step.objective().evaluate(move->x).gradient;
    }
  }
  if (k >= 1) {
    state.set("gradient_sum", state.tensor("gradient_sum").add(gradient, (k + 1) * (k + 2) / 2));
  }
  state.set("steps", k + 1);
  return *move;
}

}  // namespace

detail::Move AccCaCuN::advance(detail::FullBatchStep& step) const {
  return accelerated_step(step, options().cubic_coefficient(), options(), /*tries_gradient=*/true);
}

detail::Move baselines::AccCubic::advance(detail::FullBatchStep& step) const {
  return accelerated_step(step, options().cubic_coefficient(), options(), /*tries_gradient=*/false);
}

}  // namespace cacute
