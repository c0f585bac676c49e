#include <cacute/methods/cacuadam.h>

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "methods/mini_batch/adam_kernels.h"
#include "optimizer/step.h"
#include "vectors/algebra.h"

namespace cacute {
namespace {

/// Adam's direction is `scale * mean / denominator`.
struct AdamDirection {
  at::Tensor mean;
  detail::AdamDenominator denominator;
  /// Corrects the bias of the denominator alone.
  double denominator_scale;
  /// Corrects both.
  double scale;
};

AdamDirection update_moments(detail::State& state, const detail::Point& point,
                             const CaCuAdamOptions& options) {
  const at::Tensor& gradient = point.gradient;
  if (!state.tensor("mean").defined()) {
    state.set("mean", at::zeros_like(gradient));
    state.set("mean_square", at::zeros_like(gradient));
    state.set("overall_mean_square", 0.0);
    state.set("moment_steps", 0.0);
  }
  const double beta1 = options.beta1();
  const double beta2 = options.beta2();
  const double count = state.number("moment_steps", 0) + 1;
  const double overall = beta2 * state.number("overall_mean_square", 0) +
                         (1 - beta2) * point.gradient_norm * point.gradient_norm /
                             static_cast<double>(gradient.numel());
  state.set("moment_steps", count);
  state.set("overall_mean_square", overall);
  const detail::AdamMoments moments =
      detail::averaged({state.tensor("mean"), state.tensor("mean_square")}, gradient, beta1, beta2);
  state.set("mean", moments.mean);
  state.set("mean_square", moments.mean_square);

  // Below this, squares underflow, and the root no longer bounds the mean.
  const double least = gradient.scalar_type() == at::kDouble ? 1e-150 : 1e-19;
  const double eps = std::max(options.eps() * std::sqrt(overall), least);
  const double denominator_scale = std::sqrt(1 - std::pow(beta2, count));
  return {moments.mean,
          {moments.mean_square, eps},
          denominator_scale,
          denominator_scale / (1 - std::pow(beta1, count))};
}

/// Averages slope and curvature along the batch's own scaled gradient. False if not finite.
bool measure_batch(detail::Step& step, const AdamDirection& adam, StepReport& report) {
  constexpr double kMemory = 0.8;
  const detail::Line line(step.landscape(), step.start(),
                          detail::quotient(step.start().gradient, adam.denominator),
                          /*with_curvature=*/true);
  const double length = line.unit_distance() * adam.denominator_scale;
  detail::State& state = step.state();
  state.set("slope", kMemory * state.number("slope", 0) + line.model().slope * length);
  state.set("curvature", kMemory * state.number("curvature", 0) +
                             std::abs(line.model().curvature) * length * length);
  report.curvature = line.model().curvature;
  return std::isfinite(report.curvature);
}

bool measures_curvature(const detail::State& state, const CaCuAdamOptions& options) {
  constexpr std::int64_t kFirstSteps = 10;
  const auto number = static_cast<std::int64_t>(state.number("steps", 0)) + 1;
  return number <= kFirstSteps || number % options.curvature_interval() == 0;
}

}  // namespace

detail::Opening CaCuAdam::opening(const detail::Step& step) const {
  return measures_curvature(step.state(), options()) ? detail::Opening::GradientWithGraph
                                                     : detail::Opening::Gradient;
}

detail::Move CaCuAdam::advance(detail::Step& step) const {
  detail::State& state = step.state();
  const detail::Point& start = step.start();
  // A square that overflowed would freeze its parameter for good.
  const double largest = start.x.scalar_type() == at::kDouble ? std::numeric_limits<double>::max()
                                                              : std::numeric_limits<float>::max();
  if (start.gradient_norm > std::sqrt(largest)) {
    return detail::Move::stop(Status::NonFinite);
  }
  const AdamDirection adam = update_moments(state, start, options());
  StepReport measured;
  if (measures_curvature(state, options()) && !measure_batch(step, adam, measured)) {
    return detail::Move::stop(Status::NonFinite);
  }
  const double steps = state.number("steps", 0) + 1;
  state.set("steps", steps);

  // The cubic model in units of the slope, with the curvature that momentum lets the step ignore
  // taken out.
  const double h = options().cubic_coefficient();
  const detail::CubicModel model{
      1, state.number("curvature", 0) / state.number("slope", 1) / options().overshoot()};
  const double unscaled = model.minimiser(h);
  const double warmup = steps / std::max(steps, static_cast<double>(options().warmup_steps()));
  const detail::GroupWeights& rates = step.landscape().learning_rates();
  const double step_size = unscaled * warmup * rates.largest();
  const Regime regime = model.curvature > h * unscaled ? Regime::Quadratic : Regime::Cubic;

  const at::Tensor mean = rates.relative(adam.mean);
  detail::Move move;
  if (options().stay_finite()) {
    const at::Tensor direction = detail::quotient(mean, adam.denominator).mul_(adam.scale);
    move = step.move_where_finite(start.x, direction, step_size, regime);
  } else {
    const at::Tensor end =
        detail::add_quotient(start.x, mean, adam.denominator, -step_size * adam.scale);
    move = detail::Move::to(end, regime, step_size);
  }
  move.report.curvature = measured.curvature;
  move.report.cubic_coefficient = h;
  return move;
}

}  // namespace cacute
