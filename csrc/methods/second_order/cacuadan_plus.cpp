#include <cacute/baselines/adan_plus.h>
#include <cacute/methods/cacuadan_plus.h>

#include <algorithm>

#include "libtorch/operators.h"
#include "methods/second_order/newton_steps.h"
#include "vectors/algebra.h"

namespace cacute {

detail::Opening CaCuAdaNPlus::opening(const detail::FullBatchStep& /*step*/) const {
  return detail::Opening::Curvature;
}

detail::Move CaCuAdaNPlus::advance(detail::FullBatchStep& step) const {
  const double last = step.state().number("cubic_coefficient", options().cubic_coefficient());
  const std::optional<double> h = step.descent().backtrack(
      std::max(last / 8, step.least_coefficient()), options().max_trials());
  if (!h) {
    return detail::Move::stop(Status::Stalled);
  }
  if (!options().safeguard()) {
    step.state().set("cubic_coefficient", *h);
    return regularised_newton_step(step, *h, options());
  }
  const detail::Point& start = step.start();
  detail::DecreaseTest decrease = start.decrease_test();
  const auto lowers = [&](const detail::NewtonDirection& solved, const at::Tensor& x,
                          double& loss) {
    loss = step.objective().loss(x);
    return decrease.judge(loss, 0, detail::read(detail::dot(start.gradient, solved.direction)));
  };
  return searched_newton_step(step, *h, options(), lowers);
}

detail::Move baselines::AdaNPlus::advance(detail::FullBatchStep& step) const {
  const detail::Point& start = step.start();
  const double h = std::max(step.state().number("cubic_coefficient", options().cubic_coefficient()),
                            step.least_coefficient());
  const auto system = newton_system(step.objective(), start, options());
  detail::Move move = take_newton_step(step, start, system->regularised(newton_shift(start, h)), h);
  if (move.moved()) {
    const at::Tensor taken = move.x - start.x;
    const at::Tensor expected = start.gradient + system->times(taken);
    const std::vector<double> norms =
        detail::read_all({detail::l2_norm(step.objective().evaluate(move.x).gradient - expected),
                          detail::l2_norm(taken)});
    step.state().set("cubic_coefficient",
                     detail::clamp_coefficient(std::max(h / 2, norms[0] / norms[1] / norms[1])));
  }
  return move;
}

}  // namespace cacute
