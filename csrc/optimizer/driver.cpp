#include "optimizer/driver.h"

#include <ATen/core/grad_mode.h>
#include <c10/core/InferenceMode.h>

#include <cmath>
#include <utility>

#include "base/errors.h"
#include "gradients/gradient_stamp.h"
#include "libtorch/dispatch_modes.h"
#include "objectives/distributed_objective.h"
#include "optimizer/lazy_parameters.h"
#include "vectors/algebra.h"
#include "vectors/box.h"

namespace cacute::detail {

void Rollback::undo() const {
  if (accumulation != nullptr) {
    accumulation->restore();
  }
  if (replay != nullptr) {
    replay->cancel();
  }
  clear_autocast_cache();
}

void Driver::add_groups(const Groups& added) {
  const std::size_t count = groups().size();
  const std::size_t known = known_groups_;
  try {
    for (const torch::optim::OptimizerParamGroup& group : added) {
      // Recent LibTorch would replace the group's options by the defaults.
      optimizer_->torch::optim::Optimizer::add_param_group(
          torch::optim::OptimizerParamGroup(group.params()));
      if (group.has_options()) {
        groups().back().set_options(group.options().clone());
      }
    }
    const Box checked(prepare(), groups());
  } catch (...) {
    while (groups().size() > count) {
      groups().pop_back();
    }
    known_groups_ = known;
    throw;
  }
}

void Driver::distribute(Communicator communicator, double shard_size) {
  if (!communicator.all_reduce) {
    refuse("{}: the communicator has no all_reduce", method());
  }
  set_shard_size(shard_size);
  const at::NoGradGuard no_grad;
  for (const at::Tensor& parameter : all_parameters(groups())) {
    if ((parameter.is_floating_point() || parameter.is_complex()) && parameter.numel() > 0) {
      broadcast(communicator, parameter);
    }
  }
  communicator_ = std::move(communicator);
}

void Driver::set_shard_size(double shard_size) {
  if (!(shard_size >= 0) || std::isinf(shard_size)) {
    refuse("{}: shard_size must be in [0, inf), got {}", method(), shard_size);
  }
  shard_size_ = shard_size;
}

const StateLayout& Driver::state_layout() const {
  static const StateLayout none;
  return none;
}

ParameterVector Driver::prepare(Members members) {
  resolve_new_groups(groups(), known_groups_, defaults());
  check_groups(groups(), defaults(), known_groups_);
  known_groups_ = groups().size();
  ParameterVector parameters(groups(), method(), members);
  for (const torch::optim::OptimizerParamGroup& group : groups()) {
    options_of(group).check_for(parameters.size());
  }
  return parameters;
}

void Driver::refuse_inference_mode() const {
  if (c10::InferenceMode::is_enabled()) {
    refuse("{}: step cannot run in inference mode, which has no gradients", method());
  }
}

at::Tensor Driver::with_closures(
    const Batches& batches,
    c10::function_ref<at::Tensor(ParameterVector&, const Batches&)> take_step) {
  return restarting_for_lazy_parameters(groups(), batches, [&](const Batches& watched) {
    ParameterVector parameters = prepare();
    refuse_inference_mode();
    if (watched.terms().empty()) {
      refuse("{}: the batches are empty; add a closure", method());
    }
    return take_step(parameters, watched);
  });
}

ClosureLoss::Context Driver::closure_context(ParameterVector& parameters,
                                             const Rollback& rollback) {
  return {method(),
          parameters,
          *rollback.replay,
          *rollback.accumulation,
          traits_,
          current_dispatch_modes(),
          is_on(options(), "grad_in_trials"),
          keeps_gradients(options())};
}

StepOutcome Driver::over_ranks(Objective& local, c10::function_ref<StepOutcome(Objective&)> move) {
  if (!communicator_) {
    return move(local);
  }
  DistributedObjective mean(local, *communicator_, shard_size_, traits_.has_second_derivative);
  return move(mean);
}

at::Tensor Driver::run(const ParameterVector& parameters, const Rollback& rollback,
                       c10::function_ref<StepOutcome()> move) {
  const at::NoGradGuard no_grad;
  const NoAutocastGuard no_autocast;
  const VectorPool::Scope pooling(pool_, parameters.size());
  StepOutcome outcome;
  try {
    outcome = move();
  } catch (...) {
    rollback.undo();
    throw;
  }

  clear_autocast_cache();
  for (const at::Tensor& leaf : parameters.leaves()) {
    stamp(leaf.grad());
  }
  if (rollback.replay != nullptr) {
    const std::optional<DeviceDecision>& unread = outcome.move.on_device;
    const bool is_finite = outcome.move.report.status != Status::NonFinite;
    rollback.replay->finish(unread ? unread->is_finite : host_scalar(is_finite ? 1 : 0));
  }
  log_.record(outcome, method(), parameters.working_epsilon());
  return outcome.loss;
}

}  // namespace cacute::detail
