#include <cacute/baselines/nesterovls.h>

#include <cmath>

#include "drivers/full_batch_step.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::baselines {

detail::Move NesterovLS::advance(detail::FullBatchStep& step) const {
  detail::State& state = step.state();
  detail::RegularizedObjective& objective = step.objective();
  const detail::GroupWeights& rates = objective.learning_rates();
  const detail::Point& start = step.start();
  const bool is_first = !state.tensor("leader").defined();
  const at::Tensor v = is_first ? start.x : state.tensor("leader");
  const double total = is_first ? 0 : state.number("total_weight", 0);

  double t = 2 * state.number("step_size", 1);
  for (std::int64_t trial = 0; trial < options().max_trials(); ++trial, t /= 2) {
    const double weight = t + std::sqrt(t) * std::sqrt(t + 2 * total);
    const detail::Point y =
        is_first
            ? start
            : objective.evaluate(start.x.add(rates.masked(v - start.x), weight / (total + weight)));
    if (!y.is_finite()) {
      continue;
    }
    const at::Tensor direction = rates.times(y.gradient);
    const detail::Point z = objective.evaluate(detail::shifted(y.x, direction, -t));
    const at::Tensor pull = rates.times(z.gradient);
    const std::vector<double> products =
        detail::read_all({detail::dot(z.gradient, direction), detail::dot(z.gradient, pull),
                          detail::dot(y.gradient, direction)});
    // Where the loss is concave the slope steepens, and no t would pass the first test.
    const bool is_concave = products[0] > products[2] && z.loss < y.loss;
    if (!z.is_finite() || !(products[0] >= products[1] || is_concave)) {
      continue;
    }
    if (!objective.differ(z.x, start.x)) {
      break;
    }
    state.set("leader", detail::shifted(v, pull, -weight));
    state.set("total_weight", total + weight);
    state.set("step_size", t);
    detail::Move move = detail::Move::to(z.x, Regime::Gradient, t * rates.largest());
    move.report.next_loss = z.loss;
    return move;
  }
  return detail::Move::stop(Status::Stalled);
}

}  // namespace cacute::baselines
