#include "methods/second_order/newton_steps.h"

#include <ATen/ATen.h>

#include <cmath>

#include "vectors/algebra.h"

namespace cacute::detail {

double newton_shift(const Point& origin, double cubic_coefficient) {
  return std::sqrt(cubic_coefficient) * std::sqrt(origin.gradient_norm);
}

Move take_newton_step(Step& step, const Point& origin, const NewtonDirection& solved,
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

Move cubic_newton_step(Step& step, const Point& origin, double cubic_coefficient,
                       const OptionSet& options) {
  const auto system = newton_system(step.landscape(), origin, options);
  return take_newton_step(step, origin, system->cubic(cubic_coefficient), cubic_coefficient);
}

Move regularised_newton_step(Step& step, double cubic_coefficient, const OptionSet& options) {
  const Point& start = step.start();
  const auto system = newton_system(step.landscape(), start, options);
  return take_newton_step(step, start, system->regularised(newton_shift(start, cubic_coefficient)),
                          cubic_coefficient);
}

Move searched_newton_step(Step& step, double first, const OptionSet& options,
                          const NewtonTest& test) {
  const Point& start = step.start();
  const GroupWeights& rates = step.landscape().learning_rates();
  const auto system = newton_system(step.landscape(), start, options);
  Move move;
  const auto found = search_coefficient(
      first, std::get<std::int64_t>(options.get("max_trials")), [&](double coefficient) {
        const NewtonDirection solved = system->regularised(newton_shift(start, coefficient));
        if (!solved.direction.defined()) {
          move = Move::stop(Status::NonFinite);
          return Verdict::Pass;  // No coefficient can mend that, so the search ends.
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
