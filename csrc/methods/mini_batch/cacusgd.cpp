#include <cacute/methods/cacusgd.h>

#include <ATen/ATen.h>

#include "base/errors.h"
#include "methods/mini_batch/sgd_kernels.h"
#include "optimizer/in_place_step.h"
#include "tensors/tensor_lists.h"
#include "vectors/algebra.h"

namespace cacute {
namespace {

void require_curvature(const detail::InPlaceStep& step) {
  if (!step.has_curvature()) {
    detail::refuse(
        "CaCuSGD: its rule needs the curvature at every step, so step needs a closure or gradients "
        "with a graph. Pass a closure:\n"
        "  optimizer.step([&] {{ return loss_fn(model->forward(x), y); }});   // C++\n"
        "  optimizer.step(lambda: loss_fn(model(x), y))                     # Python\n"
        "or keep the graph:\n"
        "  loss.backward({{}}, /*retain_graph=*/true, /*create_graph=*/true);  // C++\n"
        "  loss.backward(create_graph=True)                                 # Python\n"
        "For an ordinary loop, use CaCuAdamW.");
  }
}

/// ⟨u, Bu⟩ for the unit vector u along the gradient.
at::Tensor curvature_along_gradient(detail::InPlaceStep& step) {
  const at::Tensor& norm = step.gradient_norm_on_device();
  const detail::DirectionalDerivatives along =
      step.derivatives_along([&](const detail::Pack& pack) {
        const detail::Tensors gradients = step.slots().gradients(pack);
        const at::Tensor vector = detail::joined(gradients);
        return detail::split_like(detail::normalized(vector, norm.to(vector.device())), gradients);
      });
  // The closure's share of an accumulated gradient is taken for its share of the curvature.
  return step.is_repeatable() ? along.curvature
                              : (along.curvature * norm / along.slope.abs()).nan_to_num_(0.0);
}

detail::DeviceDecision decide(detail::InPlaceStep& step, const CaCuSGDOptions& options) {
  const double h = options.cubic_coefficient();
  detail::DeviceDecision decision;
  decision.loss = step.loss_on_device();
  decision.gradient_norm = step.gradient_norm_on_device();
  const at::Tensor& slope = decision.gradient_norm;
  decision.curvature = curvature_along_gradient(step);
  // 4q² / ‖g‖⁵ ≥ H, where q is the curvature times ‖g‖².
  decision.is_quadratic = decision.curvature.square().ge(slope * (h / 4));
  decision.step_size = (slope * h).rsqrt_().masked_fill_(decision.is_quadratic, step.largest_lr());
  decision.has_converged = slope.le(options.tolerance_grad());
  // At a zero gradient there is no direction, and the curvature is NaN.
  const at::Tensor sum = decision.curvature.masked_fill(decision.has_converged, 0) + slope;
  decision.is_finite = (decision.loss.defined() ? sum + decision.loss : sum).isfinite();
  return decision;
}

}  // namespace

const detail::StateLayout& CaCuSGD::state_layout() const {
  static const detail::StateLayout layout{{}, {}, {&detail::kRemainder}};
  return layout;
}

detail::Move CaCuSGD::update(detail::InPlaceStep& step) const {
  step.open(/*curvature_follows=*/true, detail::Decay::Coupled);
  require_curvature(step);
  step.measure(/*with_value_norms=*/false);
  // On the host a read is free, and spares a bad batch its curvature. On a device it would stall.
  const bool stay_finite = options().stay_finite();
  if (step.is_idle() || step.slots().home().is_cpu() || stay_finite) {
    if (const std::optional<Status> status = step.read_verdict()) {
      return detail::Move::stop(*status);
    }
  }
  detail::DeviceDecision decision = decide(step, options());
  const at::Tensor moves = decision.is_finite.logical_and(decision.has_converged.logical_not());
  const auto subtract = [&](double fraction) {
    detail::Tensors step_sizes;
    for (const double lr : detail::by_group(step.groups(), "lr")) {
      step_sizes.push_back(decision.step_size.masked_fill(decision.is_quadratic, lr) * fraction);
    }
    decision.has_moved = detail::subtract_gradients(step.slots(), step_sizes, moves);
  };

  detail::Move move = step.apply(subtract, stay_finite, {});
  move.report.cubic_coefficient = options().cubic_coefficient();
  if (!move.moved()) {
    decision.has_moved = at::zeros_like(moves);
  }
  decision.step_size = decision.step_size * move.report.step_size;
  move.on_device = decision;
  return move;
}

}  // namespace cacute
