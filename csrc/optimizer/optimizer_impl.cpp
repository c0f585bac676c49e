// The course of a step.

#include "optimizer/optimizer_impl.h"

#include <ATen/ATen.h>
#include <ATen/autocast_mode.h>
#include <c10/core/InferenceMode.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "base/errors.h"
#include "gradients/gradient_stamp.h"
#include "gradients/leave_gradients.h"
#include "libtorch/compat.h"
#include "libtorch/dispatch_modes.h"
#include "objectives/distributed_objective.h"
#include "objectives/flat_objective.h"
#include "objectives/objective_loss.h"
#include "optimizer/groups.h"
#include "optimizer/in_place_step.h"
#include "optimizer/step.h"
#include "vectors/algebra.h"

namespace cacute {
namespace {

using detail::Move;
using detail::ParameterVector;

std::vector<std::int64_t> positions_in(const ParameterVector& parameters) {
  std::vector<std::int64_t> positions;
  positions.reserve(parameters.segments().size());
  for (const ParameterVector::Segment& segment : parameters.segments()) {
    positions.push_back(segment.position);
  }
  return positions;
}

/// Ends a step whose closure has given a lazy parameter its entries. It is no `std::exception`,
/// which a search would take for the domain's edge.
struct ParametersGrew {};

/// The same closures, which throw that once one of these tensors has entries.
Batches watching(const Batches& batches, const detail::Tensors& empty) {
  const auto watched = [&](const Batches::Closure& closure) {
    return [&empty, &closure] {
      at::Tensor result = closure();
      if (std::any_of(empty.begin(), empty.end(),
                      [](const auto& one) { return one.numel() > 0; })) {
        throw ParametersGrew();
      }
      return result;
    };
  };
  Batches copy;
  for (const Batches::Term& term : batches.terms()) {
    copy.add(watched(term.closure), term.weight);
  }
  if (&batches.curvature_terms() != &batches.terms()) {
    copy.curvature_from(batches.curvature_terms().front().closure);
  }
  return copy;
}

/// Whether a step takes several iterations, and so may end far from its start.
bool iterates(const OptionSet& options) {
  return options.has("max_iter") && std::get<std::int64_t>(options.get("max_iter")) > 1;
}

/// The same on every rank, whatever its share of the batch runs through.
bool cudnn_may_use_tf32(const ParameterVector& parameters) {
  if (parameters.options().device().is_cpu() || parameters.options().dtype() != at::kFloat) {
    return false;
  }
  const detail::Tf32Switches switches = detail::tf32_switches();
  return switches.convolutions || switches.recurrences;
}

}  // namespace

void Optimizer::Impl::Source::undo() const {
  if (accumulation != nullptr) {
    accumulation->restore();
  }
  if (replay != nullptr) {
    replay->cancel();
  }
  at::autocast::clear_cache();
}

Optimizer::Impl::Closures::Closures(Optimizer& optimizer, ParameterVector& parameters,
                                    const Batches& batches, detail::ReducingWrapper* wrapper)
    : replay(parameters.leaves(),
             optimizer.impl_->buffers ? optimizer.impl_->buffers() : detail::Tensors(),
             optimizer.impl_->generators),
      accumulation(parameters, /*in_place=*/detail::keeps_gradients(optimizer.shared_options()) &&
                                   optimizer.works_in_place() && batches.terms().size() == 1),
      loss(batches,
           {optimizer.shared_options().method(), parameters, replay, accumulation,
            optimizer.impl_->traits, detail::current_dispatch_modes(),
            std::get<bool>(optimizer.shared_options().get("grad_in_trials")),
            detail::keeps_gradients(optimizer.shared_options()), optimizer.works_in_place(),
            detail::is_on(optimizer.shared_options(), "stay_finite"), wrapper}),
      residuals{optimizer.shared_options().method(),
                batches,
                parameters,
                replay,
                detail::current_dispatch_modes(),
                std::get<bool>(optimizer.shared_options().get("grad_in_trials"))} {}

void Optimizer::Impl::refuse_inference_mode(const char* method) {
  if (c10::InferenceMode::is_enabled()) {
    detail::refuse("{}: step cannot run in inference mode, which has no gradients", method);
  }
}

ParameterVector Optimizer::Impl::prepare(Optimizer& optimizer, detail::Members members) {
  const auto& defaults = static_cast<const OptionSet&>(optimizer.defaults());
  detail::resolve_new_groups(optimizer.param_groups(), known_groups, defaults);
  detail::check_groups(optimizer.param_groups(), defaults, known_groups);
  known_groups = optimizer.param_groups().size();
  ParameterVector parameters(optimizer.param_groups(), defaults.method(), members);
  for (const torch::optim::OptimizerParamGroup& group : optimizer.param_groups()) {
    detail::options_of(group).check_for(parameters.size());
  }
  return parameters;
}

void Optimizer::Impl::check(Optimizer& optimizer) {
  const detail::Box checked(prepare(optimizer), optimizer.param_groups());
}

at::Tensor Optimizer::Impl::step(Optimizer& optimizer, const Batches& batches,
                                 detail::ReducingWrapper* wrapper) {
  detail::Tensors empty = detail::all_parameters(optimizer.param_groups());
  empty.erase(
      std::remove_if(empty.begin(), empty.end(),
                     [](const auto& one) { return one.numel() > 0 || !one.requires_grad(); }),
      empty.end());
  if (empty.empty()) {
    return step_once(optimizer, batches, wrapper);
  }
  try {
    return step_once(optimizer, watching(batches, empty), wrapper);
  } catch (const ParametersGrew&) {
    for (const at::Tensor& parameter : empty) {
      parameter.mutable_grad().reset();
    }
    return step(optimizer, batches, wrapper);
  }
}

at::Tensor Optimizer::Impl::step_once(Optimizer& optimizer, const Batches& batches,
                                      detail::ReducingWrapper* wrapper) {
  ParameterVector parameters = prepare(optimizer);
  const char* method = optimizer.shared_options().method();
  refuse_inference_mode(method);
  if (batches.terms().empty()) {
    detail::refuse("{}: the batches are empty; add a closure", method);
  }
  Closures closures(optimizer, parameters, batches, wrapper);
  return run(optimizer, parameters, closures.source());
}

at::Tensor Optimizer::Impl::run(Optimizer& optimizer, ParameterVector& parameters,
                                const Source& source) {
  const OptionSet& options = optimizer.shared_options();
  set_mode(optimizer, detail::Mode::Train, source.sharding);
  const at::NoGradGuard no_grad;
  const detail::NoAutocastGuard no_autocast;
  const detail::VectorPool::Scope pooling(pool, parameters.size());

  // Ranks exchange whole vectors, so a distributed loss is an objective for every method.
  std::optional<detail::FlatObjective> flat;
  Objective* objective =
      source.objective != nullptr ? source.objective : &flat.emplace(*source.tensors, parameters);
  std::optional<detail::DistributedObjective> distributed;
  if (communicator) {
    objective =
        &distributed.emplace(*objective, *communicator, shard_size, traits.has_second_derivative);
  }

  Outcome outcome;
  try {
    if (optimizer.takes_residuals()) {
      outcome = run_on_residuals(optimizer, parameters, *source.residuals);
    } else if (!optimizer.works_in_place()) {
      outcome = run_flat_past_tf32(optimizer, parameters, *objective, source.replay);
    } else if (source.tensors != nullptr && !distributed) {
      outcome = run_in_place(optimizer, parameters, *source.tensors, source);
    } else {
      detail::ObjectiveLoss loss(*objective, parameters, source.tensors,
                                 source.replay != nullptr && detail::keeps_gradients(options));
      outcome = run_in_place(optimizer, parameters, loss, source);
    }
  } catch (...) {
    source.undo();
    throw;
  }

  at::autocast::clear_cache();
  for (const at::Tensor& leaf : parameters.leaves()) {
    detail::stamp(leaf.grad());
  }
  report = outcome.move.report;
  unread = outcome.move.on_device;
  is_narrow = parameters.working_epsilon() > detail::epsilon(at::kDouble) ||
              (outcome.loss.defined() && outcome.loss.scalar_type() != at::kDouble);
  if (source.replay != nullptr) {
    source.replay->finish(unread ? unread->is_finite
                                 : detail::host_scalar(report.status == Status::NonFinite ? 0 : 1));
  }
  if (!outcome.move.failure.empty() && !std::exchange(warned_failing, true)) {
    TORCH_WARN(options.method(), ": ", outcome.move.failure);
  }
  if (!outcome.move.hint.empty() && !std::exchange(has_hinted, true)) {
    TORCH_WARN(options.method(), ": ", outcome.move.hint);
  }
  if (outcome.has_overflowed) {
    // That is how a GradScaler finds its scale, and nothing to warn of.
    return outcome.loss;
  }
  if (!unread) {
    warn_once(options.method());
  } else if (unread->is_finite.is_cpu() || !std::isnan(report.gradient_norm)) {
    // The step has waited for its device already, if it has one.
    optimizer.last_step();
  }
  return outcome.loss;
}

Optimizer::Impl::Outcome Optimizer::Impl::run_flat(const Optimizer& optimizer,
                                                   ParameterVector& parameters,
                                                   Objective& objective, detail::Replay* replay) {
  const detail::Groups& groups = optimizer.param_groups();
  const OptionSet& options = optimizer.shared_options();
  detail::Landscape landscape(objective, parameters, detail::rates_of(groups),
                              detail::by_group(groups, "weight_decay"), {parameters, groups});
  detail::State draft = state_for(parameters);
  detail::Step step(landscape, draft, std::get<double>(options.get("tolerance_grad")),
                    options.has("reach") ? std::get<double>(options.get("reach")) : 0);
  const at::Tensor x = parameters.read();

  Move move;
  std::int64_t settling_passes = 0;
  try {
    const std::optional<Status> status =
        step.open(landscape.box().project(x), optimizer.opening(step));
    move = status ? Move::stop(*status) : optimizer.advance(step);
    if (move.report.status == Status::Stalled) {
      landscape.edge().throw_if_blocking();
    }
    if (replay != nullptr && move.moved() && iterates(options)) {
      settling_passes = replay->settle_buffers([&] { objective.loss(move.x); });
    }
  } catch (...) {
    draft.undo();
    parameters.write(x);
    throw;
  }

  const detail::Point& start = step.start();
  settle(move, std::move(draft), parameters, move.report.status == Status::NonFinite ? x : start.x);
  parameters.set_gradient(start.given.gradient);
  move.report.loss = start.loss;
  move.report.gradient_norm = start.gradient_norm;
  move.report.curvature_source = landscape.curvature_source();
  move.report.evaluations = landscape.evaluations();
  move.report.evaluations.loss += settling_passes;
  return {move, start.given.loss};
}

Optimizer::Impl::Outcome Optimizer::Impl::run_on_residuals(
    const Optimizer& optimizer, ParameterVector& parameters,
    const detail::ClosureResiduals::Context& closures) {
  const detail::Groups& groups = optimizer.param_groups();
  detail::State draft = state_for(parameters);
  const at::Tensor x = parameters.read();
  const detail::Box box(parameters, groups);
  detail::ResidualStep step{closures,
                            box,
                            {parameters, detail::rates_of(groups)},
                            {parameters, detail::by_group(groups, "weight_decay")},
                            draft,
                            box.project(x)};
  Move move;
  try {
    move = optimizer.fit(step);
    if (move.moved() && iterates(optimizer.shared_options())) {
      move.report.evaluations.loss += closures.replay.settle_buffers([&] {
        detail::ClosureResiduals(closures, nullptr)
            .call(move.x.unsqueeze(0), /*needs_graph=*/false);
      });
    }
  } catch (...) {
    parameters.write(x);
    throw;
  }
  settle(move, std::move(draft), parameters, move.report.status == Status::NonFinite ? x : step.x);
  if (step.gradient.defined()) {
    parameters.set_gradient(step.gradient.to(x.options()));
  }
  return {move, step.loss.to(x.options())};
}

void Optimizer::Impl::settle(const Move& move, detail::State draft, ParameterVector& parameters,
                             const at::Tensor& unmoved) {
  parameters.write(move.moved() ? move.x : unmoved);
  if (move.moved()) {
    draft.keep();
    state = std::move(draft);
    trained = positions_in(parameters);
  } else {
    draft.undo();
  }
}

Optimizer::Impl::Outcome Optimizer::Impl::run_flat_past_tf32(const Optimizer& optimizer,
                                                             ParameterVector& parameters,
                                                             Objective& objective,
                                                             detail::Replay* replay) {
  if (!cudnn_may_use_tf32(parameters)) {
    return run_flat(optimizer, parameters, objective, replay);
  }
  Evaluations spent;
  if (!has_outgrown_tf32) {
    Outcome first = run_flat(optimizer, parameters, objective, replay);
    if (first.move.report.status != Status::Stalled) {
      return first;
    }
    has_outgrown_tf32 = true;
    spent = first.move.report.evaluations;
    parameters.take_gradients();
  }
  const detail::CudnnWithoutTf32 full_precision;
  Outcome outcome = run_flat(optimizer, parameters, objective, replay);
  outcome.move.report.evaluations += spent;
  return outcome;
}

Optimizer::Impl::Outcome Optimizer::Impl::run_in_place(Optimizer& optimizer,
                                                       const ParameterVector& parameters,
                                                       detail::TensorLoss& loss,
                                                       const Source& source) {
  detail::State draft = state;
  detail::HeldStates held(optimizer);
  detail::InPlaceStep step({loss, parameters, optimizer.param_groups(), optimizer.state_layout(),
                            lent_states != nullptr ? *lent_states : held, draft, kept_views,
                            source.sharding, loss_scale});
  Move move = optimizer.update(step);
  if (move.moved()) {
    step.keep();
    state = std::move(draft);
  }
  step.complete(move.report);

  detail::TensorEvaluation start = step.take_start();
  if (source.accumulation == nullptr && !communicator) {
    detail::detach_gradients(parameters.leaves());
  } else {
    if (source.accumulation != nullptr) {
      source.accumulation->finish();
    }
    // Zeros for an unused parameter would make the next step take it for used.
    const bool all_dense =
        source.accumulation != nullptr && !detail::keeps_gradients(optimizer.shared_options());
    detail::leave_gradients(parameters.leaves(), std::move(start.gradients), all_dense);
  }
  return {move, start.loss, step.has_overflowed()};
}

detail::State Optimizer::Impl::state_for(const ParameterVector& parameters) const {
  detail::State copy = state;
  const bool resized =
      !copy.tensors.empty() && copy.tensors.begin()->second.size(-1) != parameters.size();
  if (resized || positions_in(parameters) != trained) {
    copy.tensors.clear();
    copy.series.clear();
  }
  for (auto& [name, tensor] : copy.tensors) {
    const at::TensorOptions& like = parameters.options();
    tensor = tensor.to(
        detail::State::is_wide(name) ? like.dtype(detail::accumulator_type(like.device())) : like);
  }
  return copy;
}

void Optimizer::Impl::warn_once(const char* method) {
  if (report.status == Status::Stalled && !std::exchange(warned_stalled, true)) {
    TORCH_WARN(fmt::format(
        "{}: stalled at loss {:.9g} with gradient norm {:.3g}: no step lowers the loss, as at the "
        "limit of the precision.{} The parameters are unchanged; see last_step().",
        method, report.loss, report.gradient_norm, is_narrow ? " In float64 it may go on." : ""));
  }
  if (report.status == Status::NonFinite && !std::exchange(warned_non_finite, true)) {
    TORCH_WARN(fmt::format(
        "{}: skipped a step, since the loss ({:.9g}), the gradient (norm {:.3g}) or the curvature "
        "is not finite. The parameters are unchanged; see last_step().",
        method, report.loss, report.gradient_norm));
  }
}

}  // namespace cacute
