#include <cacute/methods/cacusgd.h>

#include <algorithm>
#include <optional>
#include <unordered_map>
#include <vector>

#include "base/errors.h"
#include "drivers/mini_batch_step.h"
#include "libtorch/operators.h"
#include "methods/mini_batch/sgd_constants.h"
#include "methods/mini_batch/sgd_momentum.h"
#include "tensors/tensor_lists.h"
#include "vectors/algebra.h"

namespace cacute {
namespace {

constexpr detail::TensorField kVelocity =
    detail::TensorField::like_parameter("momentum_buffer", detail::IfMissing::StartAtZero);

/// With no momentum, the measured rate times the curvature. At 2 a batch's loss ends where it
/// began, which is about where SGD runs at its best rate. Far above that, the network flattens
/// until it has lost what it knew.
constexpr double kRateTimesCurvature = 2.5;
constexpr double kWarmUpSteps = 20;

const CaCuSGDOptions& sgd_options_of(const torch::optim::OptimizerParamGroup& group) {
  return static_cast<const CaCuSGDOptions&>(group.options());
}

bool any_has_momentum(const detail::Groups& groups) {
  return std::any_of(groups.begin(), groups.end(),
                     [](const auto& group) { return sgd_options_of(group).momentum() > 0; });
}

std::vector<detail::GroupSettings> sgd_settings(const detail::Groups& groups) {
  std::vector<detail::GroupSettings> all(groups.size());
  for (std::size_t i = 0; i < groups.size(); ++i) {
    const CaCuSGDOptions& options = sgd_options_of(groups[i]);
    all[i].rate = detail::rate_for(options.lr());
    all[i].l2 = options.weight_decay();
    all[i].tolerance_grad = options.tolerance_grad();
    all[i].stay_finite = options.stay_finite();
  }
  return all;
}

void require_curvature(const detail::MiniBatchStep& step) {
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
at::Tensor curvature_along_gradient(detail::MiniBatchStep& step, const at::Tensor& norm,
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
detail::DeviceDecision examine(detail::MiniBatchStep& step, const CaCuSGDOptions& options) {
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

/// As in `torch::optim::SGD`. Without momentum, only `gain` is needed.
detail::SgdScalars heavy_ball(const at::Tensor& step_size, double momentum) {
  return {at::full_like(step_size, momentum), step_size, at::ones_like(step_size),
          at::zeros_like(step_size)};
}

struct SgdPlan {
  /// By group.
  std::vector<detail::SgdScalars> scalars;
  detail::Tensors step_sizes;
  /// Set if a group follows it, with the largest `lr_factor` of such groups.
  std::optional<detail::GrowingMomentum> growing;
  double lr_factor = 0;
};

/// It completes the decision, but for its `step_size`.
SgdPlan plan_step(detail::MiniBatchStep& step, detail::DeviceDecision& decision,
                  const at::Tensor& moves, double cubic_coefficient) {
  std::optional<detail::MeasuredConstants> measured;
  if (cubic_coefficient == 0) {
    measured = detail::measure_constants(step, decision, moves);
    decision.cubic_coefficient = measured->cubic_coefficient;
  }
  const at::Tensor cubic = measured ? choose_regime(decision, measured->cubic_coefficient)
                                    : choose_regime(decision, cubic_coefficient);
  const at::Tensor is_curved = decision.is_quadratic;
  SgdPlan plan;
  for (const torch::optim::OptimizerParamGroup& group : step.groups()) {
    const CaCuSGDOptions& options = sgd_options_of(group);
    const double lr_factor = std::max(options.lr(), 0.0) / CaCuSGDOptions::kDefaultLr;
    if (!measured || !options.measured_lr()) {
      plan.step_sizes.push_back(cubic.masked_fill(is_curved, options.lr()));
      plan.scalars.push_back(heavy_ball(plan.step_sizes.back(), options.momentum()));
    } else if (options.momentum() == 0) {
      // A measured rate is itself long where the curvature is low, so the shorter step is taken.
      const at::Tensor rate = measured->curvature.reciprocal().mul_(kRateTimesCurvature);
      const at::Tensor warmth = (measured->steps / kWarmUpSteps).clamp_max_(1);
      decision.is_quadratic = rate.lt(cubic);
      plan.step_sizes.push_back(at::minimum(rate, cubic) * warmth * lr_factor);
      plan.scalars.push_back(heavy_ball(plan.step_sizes.back(), 0));
    } else {
      if (!plan.growing) {
        plan.growing.emplace(step, measured->curvature, cubic);
      }
      decision.is_quadratic = plan.growing->is_quadratic();
      plan.scalars.push_back(plan.growing->scalars_for(options.momentum(), lr_factor));
      plan.step_sizes.push_back(plan.scalars.back().gain * lr_factor);
      plan.lr_factor = std::max(plan.lr_factor, lr_factor);
    }
  }
  return plan;
}

/// The longest of a group that moves.
at::Tensor longest_of(const detail::Tensors& step_sizes, const detail::ParameterViews& views) {
  detail::Tensors moving(step_sizes.size(), step_sizes[views[0].group]);
  for (const detail::ParameterView& view : views) {
    moving[view.group] = step_sizes[view.group];
  }
  return at::stack(moving).max();
}

/// As the kernel takes them, for this fraction of a step. One that `stays` changes nothing.
at::Tensor for_kernel(const detail::SgdScalars& own, bool has_momentum, double fraction,
                      const at::Tensor& stays) {
  if (!has_momentum) {
    return (own.gain * fraction).masked_fill_(stays, 0);
  }
  // The velocity is shortened too, or it would leave the loss's domain again.
  const at::Tensor moving =
      at::stack({own.gain * fraction, own.of_velocity, own.of_gradient * fraction});
  return at::cat(
      {(own.keep * fraction).masked_fill_(stays, 1).unsqueeze(0), moving.masked_fill(stays, 0)});
}

/// Moves each view by its group's scalars, and reads nothing from a device. There are velocities
/// only under momentum.
detail::Sums descend(detail::ParameterViews& views, const detail::Tensors& scalars,
                     const detail::Tensors& velocities) {
  std::vector<detail::Operands> operands = views.operands();
  std::unordered_map<at::Device, detail::Tensors> by_device;
  for (std::size_t i = 0; i < views.size(); ++i) {
    const at::Device device = views[i].value.device();
    at::Tensor& own = by_device.try_emplace(device, scalars.size()).first->second[views[i].group];
    if (!own.defined()) {
      own = detail::moved_to(scalars[views[i].group], device).to(detail::accumulator_type(device));
    }
    if (velocities.empty()) {
      operands[i].step_size = own;
    } else {
      operands[i].momentum = own;
      operands[i].mean = velocities[i];
    }
  }
  return run(velocities.empty() ? detail::Pass::SgdUpdate : detail::Pass::MomentumUpdate, operands);
}

}  // namespace

const detail::StateLayout& CaCuSGD::state_layout() const {
  static const detail::StateLayout plain{{}, {&detail::kRemainder}};
  static const detail::StateLayout with_momentum{{}, {&detail::kRemainder, &kVelocity}};
  return any_has_momentum(param_groups()) ? with_momentum : plain;
}

void CaCuSGD::migrate(Snapshot& snapshot) const {
  for (Snapshot::Group& group : snapshot.groups) {
    // Up to format version 3 there was none.
    group.options.emplace("momentum", 0.0);
  }
}

detail::Move CaCuSGD::update(detail::MiniBatchStep& step) const {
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
  SgdPlan plan = plan_step(step, decision, moves, options().cubic_coefficient());
  const at::Tensor stays = moves.logical_not();
  const bool has_momentum = any_has_momentum(param_groups());
  const detail::Tensors velocities =
      has_momentum ? step.views().state(kVelocity) : detail::Tensors();
  detail::Sums sums;
  const auto move_by = [&](double fraction) {
    detail::Tensors scalars;
    for (const detail::SgdScalars& own : plan.scalars) {
      scalars.push_back(for_kernel(own, has_momentum, fraction, stays));
    }
    sums = descend(step.views(), scalars, velocities);
  };

  detail::Move move = step.apply(move_by, {velocities});
  const at::Device home = step.views().home();
  if (plan.growing) {
    plan.growing->conclude(moves, sums.total(kernels::kAlignment, home), plan.lr_factor);
  }
  move.report.cubic_coefficient = options().cubic_coefficient();
  decision.has_moved =
      move.moved() ? sums.total(kernels::kChanges, home).gt(0) : at::zeros_like(moves);
  decision.step_size = longest_of(plan.step_sizes, step.views()) * move.report.step_size;
  move.on_device = decision;
  return move;
}

}  // namespace cacute
