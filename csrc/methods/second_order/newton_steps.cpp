#include "methods/second_order/newton_steps.h"

#include <cacute/families/newton.h>

#include <cmath>

#include "base/errors.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {

std::unique_ptr<NewtonSystem> newton_system(RegularizedObjective& objective, const Point& point,
                                            const OptionSet& options) {
  const auto solver = std::get<std::string>(options.get("solver"));
  const std::int64_t size = point.x.numel();
  if (solver == "dense" && size > kMaxDenseSize) {
    refuse("{}: solver=dense takes at most {} parameters, got {}; use solver=matrix-free",
           options.method(), kMaxDenseSize, size);
  }
  if (solver == "dense" || (solver == "auto" && size <= kMaxAutoDenseSize)) {
    return dense_system(objective.hessian(point), point.gradient);
  }
  const auto tolerance = std::get<double>(options.get("solver_tolerance"));
  const double default_tolerance = size <= kMaxAutoDenseSize ? 1e-6 : 0.5;
  return matrix_free_system(
      [&objective, &point](const at::Tensor& v) { return objective.hessian_product(point, v); },
      point.gradient, objective.hessian_diagonal(point),
      {tolerance > 0 ? tolerance : default_tolerance,
       std::get<std::int64_t>(options.get("solver_iterations"))});
}

double newton_shift(const Point& origin, double cubic_coefficient) {
  return std::sqrt(cubic_coefficient) * std::sqrt(origin.gradient_norm);
}

Move take_newton_step(FullBatchStep& step, const Point& origin, const NewtonDirection& solved,
                      double cubic_coefficient) {
  if (!solved.direction.defined()) {
    return Move::stop(Status::NonFinite);
  }
  Move move = step.move_scaled(origin.x, solved.direction, 1, Regime::Newton);
  move.report.cubic_coefficient = cubic_coefficient;
  // Otherwise the method would wander in the rounding for ever, and call it moving.
  const bool follows_rounding = move.moved() && move.report.next_loss >= step.start().loss &&
                                std::abs(origin.loss - step.start().loss) +
                                        read(detail::dot(origin.gradient, solved.direction)) <=
                                    origin.decrease_test().rounding();
  return follows_rounding ? Move::stop(Status::Stalled) : move;
}

Move cubic_newton_step(FullBatchStep& step, const Point& origin, double cubic_coefficient,
                       const OptionSet& options) {
  const auto system = newton_system(step.objective(), origin, options);
  return take_newton_step(step, origin, system->cubic(cubic_coefficient), cubic_coefficient);
}

Move regularised_newton_step(FullBatchStep& step, double cubic_coefficient,
                             const OptionSet& options) {
  const Point& start = step.start();
  const auto system = newton_system(step.objective(), start, options);
  return take_newton_step(step, start, system->regularised(newton_shift(start, cubic_coefficient)),
                          cubic_coefficient);
}

Move searched_newton_step(FullBatchStep& step, double first, const OptionSet& options,
                          const NewtonTest& test) {
  const Point& start = step.start();
  const GroupWeights& rates = step.objective().learning_rates();
  const auto system = newton_system(step.objective(), start, options);
  Move move;
  const auto found = search_coefficient(
      first, std::get<std::int64_t>(options.get("max_trials")), [&](double coefficient) {
        const NewtonDirection solved = system->regularised(newton_shift(start, coefficient));
        if (!solved.direction.defined()) {
          move = Move::stop(Status::NonFinite);
          return TrialResult::Pass;  // No coefficient can mend that, so the search ends.
        }
        if (std::isfinite(step.reach()) && read(l2_norm(solved.direction)) > step.reach()) {
          return TrialResult::Fail;
        }
        move = Move::to(start.x - rates.times(solved.direction), Regime::Newton, rates.largest());
        move.report.cubic_coefficient = coefficient;
        return test(solved, move.x, move.report.next_loss);
      });
  if (!found) {
    return Move::stop(Status::Stalled);
  }
  step.state().set("cubic_coefficient", *found);
  return move;
}

}  // namespace cacute::detail
