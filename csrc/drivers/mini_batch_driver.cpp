#include "drivers/mini_batch_driver.h"

#include <ATen/core/grad_mode.h>
#include <c10/core/InferenceMode.h>

#include <algorithm>
#include <utility>

#include "drivers/flat_moments.h"
#include "gradients/gradient_graph.h"
#include "gradients/leave_gradients.h"
#include "objectives/flat_objective.h"
#include "objectives/given_gradients.h"
#include "objectives/objective_loss.h"
#include "vectors/algebra.h"

namespace cacute {
namespace detail {
namespace {

/// Takes the communicator away for as long as it lives.
class SetAside {
 public:
  explicit SetAside(std::optional<Communicator>& place) : place_(place) { held_.swap(place_); }
  SetAside(const SetAside&) = delete;
  SetAside& operator=(const SetAside&) = delete;
  ~SetAside() { held_.swap(place_); }

 private:
  std::optional<Communicator>& place_;
  std::optional<Communicator> held_;
};

bool has_gradient_with_graph(const Groups& groups) {
  return std::any_of(groups.begin(), groups.end(), [](const auto& group) {
    return std::any_of(group.params().begin(), group.params().end(),
                       [](const at::Tensor& parameter) { return has_graph(parameter.grad()); });
  });
}

}  // namespace

/// The user's closures, with all that a step keeps around them.
struct MiniBatchDriver::Closures {
  /// `wrapper` may be null.
  Closures(MiniBatchDriver& driver, ParameterVector& parameters, const Batches& batches,
           ReducingWrapper* wrapper)
      : replay(driver.preserved().replay_for(parameters)),
        accumulation(parameters,
                     /*in_place=*/keeps_gradients(driver.options()) && batches.terms().size() == 1),
        loss(batches, context(driver, parameters, wrapper)) {}
  Closures(const Closures&) = delete;
  Closures& operator=(const Closures&) = delete;

  Rollback rollback() { return {&accumulation, &replay}; }

  ClosureLoss::Context context(MiniBatchDriver& driver, ParameterVector& parameters,
                               ReducingWrapper* wrapper) {
    ClosureLoss::Context own = driver.closure_context(parameters, rollback());
    own.follows_first_gradient = true;
    own.stay_finite = is_on(driver.options(), "stay_finite");
    own.wrapper = wrapper;
    return own;
  }

  Replay replay;
  Accumulation accumulation;
  ClosureLoss loss;
};

at::Tensor MiniBatchDriver::step_on_gradients() {
  // Later steps could not write a state that was made in inference mode.
  const c10::InferenceMode ordinary_tensors(false);
  ParameterVector parameters = prepare(
      has_gradient_with_graph(groups()) ? Members::RequiringGradient : Members::AlsoWithGradient);
  GivenGradients loss(parameters, parameters.gradients(), method());
  return take_step(parameters, {&loss, nullptr, {}, nullptr});
}

at::Tensor MiniBatchDriver::step_on_closures(const Batches& batches) {
  return call_and_step(batches, /*wrapper=*/nullptr);
}

at::Tensor MiniBatchDriver::step_on_objective(Objective& objective) {
  ParameterVector parameters = prepare();
  refuse_inference_mode();
  Accumulation accumulation(parameters, /*in_place=*/false);
  return take_step(parameters, {nullptr, &objective, {&accumulation}, nullptr});
}

void MiniBatchDriver::step_on_reduced(const Sharding* sharding, std::optional<double> loss) {
  const c10::InferenceMode ordinary_tensors(false);
  ParameterVector parameters =
      prepare(sharding != nullptr ? Members::AlsoEmpty : Members::AlsoWithGradient);
  const double ranks = sharding != nullptr ? static_cast<double>(sharding->ranks) : 1;
  GivenGradients given(parameters, parameters.gradients(), method(),
                       loss ? host_scalar(*loss / ranks) : at::Tensor());
  const SetAside unused(communicator_);
  take_step(parameters, {&given, nullptr, {}, sharding});
}

at::Tensor MiniBatchDriver::step_under(ReducingWrapper& wrapper, const Batches& batches) {
  const SetAside unused(communicator_);
  return call_and_step(batches, &wrapper);
}

at::Tensor MiniBatchDriver::make_gradients(Tensors parameters, const Batches& batches,
                                           ReducingWrapper& wrapper) {
  refuse_inference_mode();
  // A parameter that was frozen may still have the last step's gradient, which must go too.
  ParameterVector leaves({torch::optim::OptimizerParamGroup(std::move(parameters))}, method(),
                         Members::AlsoWithGradient);
  Closures closures(*this, leaves, batches, &wrapper);
  const at::NoGradGuard no_grad;
  try {
    const TensorEvaluation start = closures.loss.evaluate(/*curvature_follows=*/false);
    leaves.set_gradients(start.gradients);
    return start.loss;
  } catch (...) {
    closures.rollback().undo();
    throw;
  }
}

void MiniBatchDriver::restore(const Snapshot& snapshot) {
  Driver::restore(snapshot);
  forget_mode();
}

void MiniBatchDriver::migrate(Snapshot& snapshot) const {
  if (snapshot.format_version == 1) {
    split_flat_moments(snapshot, all_parameters(groups()));
  }
  rule().migrate(snapshot);
}

at::Tensor MiniBatchDriver::call_and_step(const Batches& batches, ReducingWrapper* wrapper) {
  return with_closures(batches, [&](ParameterVector& parameters, const Batches& terms) {
    Closures closures(*this, parameters, terms, wrapper);
    return take_step(parameters, {&closures.loss, nullptr, closures.rollback(), nullptr});
  });
}

at::Tensor MiniBatchDriver::take_step(ParameterVector& parameters, const Source& source) {
  set_mode(Mode::Train, source.sharding);
  return run(parameters, source.rollback, [&] {
    if (source.tensors != nullptr && !communicator_) {
      return update(parameters, *source.tensors, source);
    }
    // Ranks exchange whole vectors, so a distributed loss goes through an objective too.
    std::optional<FlatObjective> flat;
    Objective& local =
        source.tensors != nullptr ? flat.emplace(*source.tensors, parameters) : *source.objective;
    return over_ranks(local, [&](Objective& objective) {
      ObjectiveLoss loss(objective, parameters, source.tensors,
                         source.rollback.replay != nullptr && keeps_gradients(options()));
      return update(parameters, loss, source);
    });
  });
}

StepOutcome MiniBatchDriver::update(const ParameterVector& parameters, TensorLoss& loss,
                                    const Source& source) {
  State draft = state_;
  HeldStates held(optimizer());
  MiniBatchStep step({loss, parameters, groups(), state_layout(),
                      lent_states_ != nullptr ? *lent_states_ : held, draft, kept_views_,
                      source.sharding, loss_scale_});
  Move move = rule().update(step);
  if (move.moved()) {
    step.keep();
    state_ = std::move(draft);
  }
  step.complete(move.report);

  TensorEvaluation start = step.take_start();
  Accumulation* accumulation = source.rollback.accumulation;
  if (accumulation == nullptr && !communicator_) {
    detach_gradients(parameters.leaves());
  } else {
    if (accumulation != nullptr) {
      accumulation->finish();
    }
    // Zeros for an unused parameter would make the next step take it for used.
    const bool all_dense = accumulation != nullptr && !keeps_gradients(options());
    leave_gradients(parameters.leaves(), std::move(start.gradients), all_dense);
  }
  return {move, start.loss, step.has_overflowed()};
}

}  // namespace detail

MiniBatchOptimizer::MiniBatchOptimizer(const detail::Groups& groups, const OptionSet& defaults)
    : Optimizer(groups, defaults, std::make_unique<detail::MiniBatchDriver>()) {}

}  // namespace cacute
