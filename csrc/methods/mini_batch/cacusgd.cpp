#include <cacute/methods/cacusgd.h>

#include <ATen/ATen.h>

#include <unordered_map>
#include <vector>

#include "base/errors.h"
#include "methods/mini_batch/sgd_constants.h"
#include "optimizer/in_place_step.h"
#include "tensors/tensor_lists.h"
#include "vectors/algebra.h"

namespace cacute {
namespace {

std::vector<detail::GroupSettings> sgd_settings(const detail::Groups& groups) {
  std::vector<detail::GroupSettings> all(groups.size());
  for (std::size_t i = 0; i < groups.size(); ++i) {
    const auto& options = static_cast<const CaCuSGDOptions&>(groups[i].options());
    all[i].rate = detail::rate_for(options.lr());
    all[i].l2 = options.weight_decay();
    all[i].tolerance_grad = options.tolerance_grad();
    all[i].stay_finite = options.stay_finite();
  }
  return all;
}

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
at::Tensor curvature_along_gradient(detail::InPlaceStep& step, const at::Tensor& norm,
                                    detail::Probing probing) {
  const detail::DirectionalDerivatives along = step.derivatives_along(
      [&](const detail::Pack& pack) {
        const detail::Tensors gradients = step.views().gradients(pack);
        const at::Tensor vector = detail::joined(gradients);
        return detail::split_like(detail::normalized(vector, norm.to(vector.device())), gradients);
      },
      probing);
  // The closure's share of an accumulated gradient is taken for its share of the curvature.
  return step.is_repeatable() ? along.curvature
                              : (along.curvature * norm / along.slope.abs()).nan_to_num_(0.0);
}

/// All of the decision but its regime and its step size.
detail::DeviceDecision examine(detail::InPlaceStep& step, const CaCuSGDOptions& options) {
  detail::DeviceDecision decision;
  decision.loss = step.loss_on_device();
  decision.gradient_norm = step.gradient_norm_on_device();
  decision.curvature = curvature_along_gradient(
      step, decision.gradient_norm,
      options.cubic_coefficient() == 0 ? detail::Probing::Near : detail::Probing::Balanced);
  decision.has_converged = decision.gradient_norm.le(options.tolerance_grad());
  // At a zero gradient there is no direction, and the curvature is NaN.
  const at::Tensor sum =
      decision.curvature.masked_fill(decision.has_converged, 0) + decision.gradient_norm;
  decision.is_finite = (decision.loss.defined() ? sum + decision.loss : sum).isfinite();
  return decision;
}

/// Sets the regime, and returns the step size of a cubic step. H is a number or a tensor.
template <typename Coefficient>
at::Tensor choose_regime(detail::DeviceDecision& decision, const Coefficient& h) {
  // 4q² / ‖g‖⁵ ≥ H, where q is the curvature times ‖g‖².
  decision.is_quadratic = decision.curvature.square().ge(decision.gradient_norm * (h / 4));
  return (decision.gradient_norm * h).rsqrt_();
}

/// A step size for each group. It completes the decision, but for its `step_size`.
detail::Tensors step_sizes_for(detail::InPlaceStep& step, detail::DeviceDecision& decision,
                               const at::Tensor& moves, double cubic_coefficient) {
  std::optional<detail::MeasuredConstants> measured;
  if (cubic_coefficient == 0) {
    measured = detail::measure_constants(step, decision, moves);
    decision.cubic_coefficient = measured->cubic_coefficient;
  }
  const at::Tensor cubic = measured ? choose_regime(decision, measured->cubic_coefficient)
                                    : choose_regime(decision, cubic_coefficient);
  const at::Tensor is_curved = decision.is_quadratic;
  detail::Tensors step_sizes;
  for (const torch::optim::OptimizerParamGroup& group : step.groups()) {
    const auto& options = static_cast<const CaCuSGDOptions&>(group.options());
    if (measured && options.measured_lr()) {
      // A measured rate is itself long where the curvature is low, so the shorter step is taken.
      decision.is_quadratic = measured->rate.lt(cubic);
      step_sizes.push_back(at::minimum(measured->rate, cubic) * measured->warmth *
                           (options.lr() / CaCuSGDOptions::kDefaultLr));
    } else {
      step_sizes.push_back(cubic.masked_fill(is_curved, options.lr()));
    }
  }
  return step_sizes;
}

/// The longest of a group that moves.
at::Tensor longest_of(const detail::Tensors& step_sizes, const detail::ParameterViews& views) {
  detail::Tensors moving(step_sizes.size(), step_sizes[views[0].group]);
  for (const detail::ParameterView& view : views) {
    moving[view.group] = step_sizes[view.group];
  }
  return at::stack(moving).max();
}

/// Subtracts from each view its gradient times its group's step size. Returns whether any value
/// changed, and reads nothing from a device.
at::Tensor subtract_gradients(detail::ParameterViews& views, const detail::Tensors& step_sizes) {
  std::vector<detail::Operands> operands = views.operands();
  std::unordered_map<at::Device, detail::Tensors> by_device;
  for (std::size_t i = 0; i < views.size(); ++i) {
    const at::Device device = views[i].value.device();
    at::Tensor& step_size =
        by_device.try_emplace(device, step_sizes.size()).first->second[views[i].group];
    if (!step_size.defined()) {
      step_size =
          detail::moved_to(step_sizes[views[i].group], device).to(detail::accumulator_type(device));
    }
    operands[i].step_size = step_size;
  }
  return run(detail::Pass::SgdUpdate, operands).total(0, views.home()).gt(0);
}

}  // namespace

const detail::StateLayout& CaCuSGD::state_layout() const {
  static const detail::StateLayout layout{{}, {&detail::kRemainder}};
  return layout;
}

detail::Move CaCuSGD::update(detail::InPlaceStep& step) const {
  step.open(/*curvature_follows=*/true, sgd_settings(param_groups()));
  require_curvature(step);
  step.measure_gradients();
  // On the host a read is free, and spares a bad batch its curvature. On a device it would stall.
  if (step.is_idle() || step.views().home().is_cpu() || options().stay_finite()) {
    step.read_with({});
    if (const std::optional<Status> status = step.check_start()) {
      return detail::Move::stop(*status);
    }
  }
  detail::DeviceDecision decision = examine(step, options());
  const at::Tensor moves = decision.is_finite.logical_and(decision.has_converged.logical_not());
  const detail::Tensors whole =
      step_sizes_for(step, decision, moves, options().cubic_coefficient());
  const at::Tensor stays = moves.logical_not();
  const auto subtract = [&](double fraction) {
    detail::Tensors step_sizes;
    for (const at::Tensor& step_size : whole) {
      step_sizes.push_back((step_size * fraction).masked_fill_(stays, 0));
    }
    decision.has_moved = subtract_gradients(step.views(), step_sizes);
  };

  detail::Move move = step.apply(subtract, {});
  move.report.cubic_coefficient = options().cubic_coefficient();
  if (!move.moved()) {
    decision.has_moved = at::zeros_like(moves);
  }
  decision.step_size = longest_of(whole, step.views()) * move.report.step_size;
  move.on_device = decision;
  return move;
}

}  // namespace cacute
