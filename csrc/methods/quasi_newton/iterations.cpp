#include "methods/quasi_newton/iterations.h"

#include <algorithm>
#include <cmath>

#include "libtorch/operators.h"
#include "methods/quasi_newton/parameter_sizes.h"
#include "methods/quasi_newton/patience.h"
#include "search/cubic_search.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// Biggs's factor, from the cubic that has the losses and slopes of both ends.
double curvature_growth(const Point& origin, const Arrival& end) {
  const double fall = end.predicted_decrease - end.predicted_from_end;
  if (!(fall > 100 * origin.decrease_test().rounding())) {
    return 1;
  }
  const double excess =
      6 * (origin.loss - end.point.loss) - 3 * (end.predicted_decrease + end.predicted_from_end);
  return std::clamp(1 + excess / fall, 0.2, 5.0);
}

/// The estimate works on the parameters divided by their sizes, and everything else on themselves.
class Iterations {
 public:
  Iterations(FullBatchStep& step, InverseHessian& estimate, const OptionSet& options)
      : objective_(step.objective()),
        state_(step.state()),
        estimate_(estimate),
        cubic_coefficient_(std::get<double>(options.get("cubic_coefficient"))),
        reach_(step.relative_reach()),
        max_trials_(std::get<std::int64_t>(options.get("max_trials"))),
        point_(step.start()),
        sizes_(state_),
        gradient_(sizes_.times(point_.gradient)),
        patience_(state_, point_) {}

  const Point& point() const { return point_; }

  Move next() {
    failure_ = Status::Stalled;
    std::optional<Arrival> arrival = estimate_.empty() ? std::nullopt : follow_estimate();
    if (!arrival) {
      sizes_.guess(point_.x, point_.projected_gradient());
      arrival = follow_gradient();
    }
    if (!arrival && !sizes_.are_equal()) {
      sizes_.forget();
      arrival = follow_gradient();
    }
    // In TF32 or 16 bits, this would only creep on in the noise, and put off the stall that helps.
    const bool is_precise = point_.working_epsilon <= epsilon(at::kFloat);
    if (!arrival && is_precise && sizes_.recall()) {
      arrival = follow_gradient();
    }
    if (!arrival) {
      return Move::stop(failure_);
    }
    const double growth = curvature_growth(point_, *arrival);
    point_ = std::move(arrival->point);
    const Secant secant{sizes_.over(arrival->step), gradient_, sizes_.times(point_.gradient),
                        arrival->move.report.step_size, growth};
    estimate_.remember(secant);
    gradient_ = secant.new_gradient;
    if (!patience_.is_renewed_by(point_)) {
      patience_.spend(secant.step_size * direction_length_ / size() /
                      epsilon(point_.x.scalar_type()));
    }
    arrival->move.report.next_loss = point_.loss;
    return std::move(arrival->move);
  }

 private:
  std::optional<Arrival> follow_estimate() {
    Line line = line_along(estimate_.direction(gradient_, point_.held));
    if (!(line.model().slope > 0)) {
      return std::nullopt;
    }
    if (line.has_cheap_trials()) {
      if (!line.measure_curvature()) {
        return std::nullopt;
      }
      const double proposal = line.model().minimiser(cubic_coefficient_);
      return search(line, std::min(proposal, 10 * line.unit_distance()), Regime::Quadratic);
    }
    const double share = state_.number("trusted_share", 1);
    std::optional<Arrival> arrival =
        search(line, share * line.unit_distance(), Regime::QuasiNewton);
    if (arrival) {
      // An estimate that overshoots tends to go on doing so, and a first trial that fails is lost.
      // So it follows the running geometric mean of the steps that would have been best.
      const double fall = arrival->predicted_decrease - arrival->predicted_from_end;
      const double best =
          fall > 0 ? arrival->move.report.step_size * arrival->predicted_decrease / fall : 1;
      state_.set("trusted_share", share * std::pow(std::clamp(best, 1e-3, 1.0) / share, 0.3));
    }
    return arrival;
  }

  /// With no estimate, only the curvature can tell how far to go.
  std::optional<Arrival> follow_gradient() {
    gradient_ = sizes_.times(point_.gradient);
    Line line = line_along(without(point_.held, gradient_));
    estimate_.restart(line.has_cheap_trials());
    state_.numbers.erase("trusted_share");
    if (!(line.model().slope > 0)) {
      return std::nullopt;
    }
    double proposal = Range::kInfinity;
    if (!objective_.box().has_bounds()) {
      if (!line.measure_curvature()) {
        failure_ = Status::NonFinite;
        return std::nullopt;
      }
      proposal = line.model().minimiser(cubic_coefficient_);
    }
    return std::isfinite(proposal) ? search(line, proposal, Regime::Quadratic)
                                   : search(line, distance_of(line, 1 + size()), Regime::Cubic);
  }

  Line line_along(const at::Tensor& direction) {
    Line line(objective_, point_, sizes_.times(direction), /*with_curvature=*/false,
              sizes_.are_equal() ? at::Tensor()
                                 : l2_norm(objective_.learning_rates().relative(direction)));
    direction_length_ = sizes_.are_equal() ? line.unit_distance() : line.callers_scalar();
    return line;
  }

  /// ‖x‖ as the estimate sees it, without the entries that are frozen or that the loss ignores.
  double size() const { return read(l2_norm(without(gradient_.eq(0), sizes_.over(point_.x)))); }

  /// The distance along the line that has this length for the estimate.
  double distance_of(const Line& line, double length) const {
    return length / direction_length_ * line.unit_distance();
  }

  std::optional<Arrival> search(Line& line, double proposal, Regime regime) {
    const bool may_leap = reach_ > 0 && proposal > distance_of(line, reach_);
    const double limit = may_leap ? distance_of(line, reach_ * (1 + size())) : proposal;
    return cubic_search(objective_, line,
                        {std::min(proposal, limit), proposal <= limit ? regime : Regime::Cubic,
                         max_trials_, patience_.trusts_slopes()});
  }

  RegularizedObjective& objective_;
  State& state_;
  InverseHessian& estimate_;
  double cubic_coefficient_;
  double reach_;
  std::int64_t max_trials_;
  Point point_;
  ParameterSizes sizes_;
  /// The point's gradient and the last line's direction, as the estimate sees them.
  at::Tensor gradient_;
  double direction_length_ = 0;
  Patience patience_;
  Status failure_ = Status::Stalled;
};

}  // namespace

Opening quasi_newton_opening(const FullBatchStep& step, bool has_estimate) {
  return has_estimate || step.objective().box().has_bounds() ? Opening::Gradient
                                                             : Opening::GradientWithGraph;
}

Move iterate(FullBatchStep& step, InverseHessian& estimate, const OptionSet& options) {
  const auto max_iter = std::get<std::int64_t>(options.get("max_iter"));
  Iterations iterations(step, estimate, options);
  // Where to end if a search fails. It must be better than the start, or steps could cycle.
  std::optional<Move> kept;
  for (std::int64_t count = 1;; ++count) {
    Move move = iterations.next();
    if (!move.moved()) {
      return kept.value_or(move);
    }
    // Going by the slopes may raise the loss by its rounding. No step ends on such a point.
    if (move.report.next_loss <= step.start().loss) {
      if (count >= max_iter || step.check_convergence(iterations.point())) {
        return move;
      }
      if (move.report.next_loss < step.start().loss ||
          iterations.point().gradient_norm < step.start().gradient_norm) {
        kept = std::move(move);
      }
    }
  }
}

}  // namespace cacute::detail
