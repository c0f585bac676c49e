#include <cacute/methods/cacusgd.h>

#include <ATen/ATen.h>

#include "optimizer/step.h"
#include "vectors/algebra.h"

namespace cacute {

detail::Opening CaCuSGD::opening(const detail::Step& /*step*/) const {
  return options().stay_finite() ? detail::Opening::GradientWithGraph
                                 : detail::Opening::CurvatureOnDevice;
}

detail::Move CaCuSGD::advance(detail::Step& step) const {
  const detail::Point& start = step.start();
  const detail::GroupWeights& rates = step.landscape().learning_rates();
  const at::Tensor& slope = start.gradient_norm_on_device;
  const double h = options().cubic_coefficient();

  detail::DeviceDecision decision;
  decision.curvature = step.landscape().curvature(start, start.gradient, slope, nullptr);
  // 4q² / ‖g‖⁵ ≥ H, where q is the curvature times ‖g‖².
  decision.is_quadratic = decision.curvature.square().ge(slope * (h / 4));
  decision.step_size = (slope * h).rsqrt_().masked_fill_(decision.is_quadratic, rates.largest());
  decision.has_converged = slope.le(step.tolerance());
  // At a zero gradient there is no direction, and the curvature is NaN.
  at::Tensor sum = decision.curvature.masked_fill(decision.has_converged, 0) + slope;
  if (start.loss_on_device.defined()) {
    sum = sum + start.loss_on_device;
  }
  decision.is_finite = sum.isfinite();
  const at::Tensor direction =
      rates.is_uniform()
          ? start.gradient
          : at::where(decision.is_quadratic, rates.relative(start.gradient), start.gradient);

  detail::Move move;
  if (options().stay_finite()) {
    const auto values = detail::read_all(
        {decision.is_finite, decision.is_quadratic, decision.step_size, decision.curvature});
    move = values[0] == 0
               ? detail::Move::stop(Status::NonFinite)
               : step.move_where_finite(start.x, direction, values[2],
                                        values[1] != 0 ? Regime::Quadratic : Regime::Cubic);
    move.report.curvature = values[3];
  } else {
    const at::Tensor moves = decision.is_finite.logical_and(decision.has_converged.logical_not());
    move.x = at::where(moves, start.x - direction * decision.step_size, start.x);
    move.on_device = decision;
  }
  move.report.cubic_coefficient = h;
  return move;
}

}  // namespace cacute
