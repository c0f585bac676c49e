#include <cacute/baselines/adan.h>
#include <cacute/methods/cacuadan.h>

#include <algorithm>

#include "libtorch/operators.h"
#include "methods/second_order/newton_steps.h"
#include "vectors/algebra.h"

namespace cacute {
namespace {

detail::Move adan_step(detail::FullBatchStep& step, double h, const OptionSet& options) {
  using detail::TrialResult;
  const detail::Point& start = step.start();
  detail::DecreaseTest decrease = start.decrease_test();
  const detail::GroupWeights& rates = step.objective().learning_rates();
  const auto test = [&](const detail::NewtonDirection& solved, const at::Tensor& x, double& loss) {
    detail::Point end = step.objective().evaluate_lazily(x);
    const at::Tensor taken = rates.times(solved.direction);
    // A step scaled by lr leaves that part of the gradient in place. With lr = 1 this is ∇f(y).
    const at::Tensor left = end.gradient - (start.gradient - rates.times(start.gradient));
    const std::vector<double> values = step.objective().fetch(
        end, {detail::dot(solved.direction, taken), detail::dot(start.gradient, taken),
              detail::l2_norm(left), detail::l2_norm(taken)});
    loss = end.loss;
    const TrialResult tested = decrease.judge(loss, 2 * solved.shift * values[0] / 3, values[1]);
    const bool is_flat_enough = values[2] <= 2 * solved.shift * values[3];
    return tested == TrialResult::Pass && !is_flat_enough ? TrialResult::Fail : tested;
  };
  return searched_newton_step(step, h / 2, options, test);
}

bool has_switched(const detail::State& state) {
  return state.number("switched", 0) != 0;
}

}  // namespace

detail::Opening CaCuAdaN::opening(const detail::FullBatchStep& step) const {
  return has_switched(step.state()) ? detail::Opening::Gradient : detail::Opening::Curvature;
}

detail::Move CaCuAdaN::advance(detail::FullBatchStep& step) const {
  detail::State& state = step.state();
  const double h = state.number("cubic_coefficient", options().cubic_coefficient());
  if (has_switched(state)) {
    return adan_step(step, h, options());
  }
  const double least = state.number("least_coefficient", h);
  detail::Line& line = step.descent();
  const std::optional<double> found =
      line.backtrack(std::max(h / 2, step.least_coefficient()), options().max_trials());
  if (found && line.lowers(*found, 1.0 / 96) == detail::TrialResult::Pass) {
    state.set("cubic_coefficient", *found);
    state.set("least_coefficient", std::min(least, *found));
    return line.accept(*found);
  }
  state.set("switched", 1.0);
  return adan_step(step, least, options());
}

detail::Move baselines::AdaN::advance(detail::FullBatchStep& step) const {
  return adan_step(step, step.state().number("cubic_coefficient", options().cubic_coefficient()),
                   options());
}

}  // namespace cacute
