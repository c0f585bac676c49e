#include <cacute/optimizer.h>

#include <ATen/ATen.h>
#include <ATen/autocast_mode.h>
#include <c10/core/InferenceMode.h>

#include <cmath>

#include "base/errors.h"
#include "objectives/backward_objective.h"
#include "objectives/distributed_objective.h"
#include "optimizer/groups.h"
#include "optimizer/optimizer_impl.h"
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

void append_group(torch::optim::Optimizer& optimizer,
                  const torch::optim::OptimizerParamGroup& group) {
  optimizer.add_param_group(torch::optim::OptimizerParamGroup(group.params()));
  if (group.has_options()) {
    optimizer.param_groups().back().set_options(group.options().clone());
  }
}

}  // namespace

Optimizer::Optimizer(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                     const OptionSet& defaults)
    : torch::optim::Optimizer(detail::Groups(), defaults.copy()), impl_(std::make_unique<Impl>()) {
  for (const torch::optim::OptimizerParamGroup& group : groups) {
    append_group(*this, group);
  }
  impl_->prepare(*this);
}

Optimizer::Optimizer(Optimizer&& other) noexcept = default;
Optimizer::~Optimizer() = default;

at::Tensor Optimizer::step(LossClosure closure) {
  if (closure) {
    return step(Batches().add(std::move(closure)));
  }
  ParameterVector parameters = impl_->prepare(*this);
  const char* method = shared_options().method();
  if (!works_without_closure()) {
    detail::refuse(
        "{}: step needs a closure that returns the loss:\n"
        "  optimizer.step([&] {{ return loss_fn(model->forward(x), y); }});  // C++\n"
        "  optimizer.step(lambda: loss_fn(model(x), y))                    # Python",
        method);
  }
  std::vector<at::Tensor> gradients;
  for (const at::Tensor& leaf : parameters.leaves()) {
    gradients.push_back(leaf.grad());
  }
  detail::BackwardObjective objective(parameters, std::move(gradients), method);
  return impl_->run(*this, parameters, objective, nullptr);
}

at::Tensor Optimizer::step(const Batches& batches) {
  ParameterVector parameters = impl_->prepare(*this);
  const OptionSet& options = shared_options();
  if (batches.terms().empty()) {
    detail::refuse("{}: the batches are empty; add a closure", options.method());
  }
  detail::Replay replay(parameters.leaves(), impl_->buffers, impl_->generators);
  detail::ClosureObjective objective(batches, {options.method(), parameters, replay, impl_->traits,
                                               c10::impl::tls_local_dispatch_key_set(),
                                               std::get<bool>(options.get("grad_in_trials"))});
  return impl_->run(*this, parameters, objective, &replay);
}

at::Tensor Optimizer::step(Objective& objective) {
  ParameterVector parameters = impl_->prepare(*this);
  return impl_->run(*this, parameters, objective, nullptr);
}

void Optimizer::add_param_group(const torch::optim::OptimizerParamGroup& group) {
  const std::size_t known_groups = impl_->known_groups;
  append_group(*this, group);
  try {
    impl_->prepare(*this);
  } catch (...) {
    param_groups().pop_back();
    impl_->known_groups = known_groups;
    throw;
  }
}

const StepReport& Optimizer::last_step() const {
  if (impl_->unread) {
    impl_->unread->fill(impl_->report);
    impl_->unread.reset();
    impl_->warn_once(shared_options().method());
  }
  return impl_->report;
}

void Optimizer::preserve_buffers(std::vector<at::Tensor> buffers) {
  impl_->buffers = std::move(buffers);
}

void Optimizer::preserve_generators(std::vector<at::Generator> generators) {
  impl_->generators = std::move(generators);
}

void Optimizer::distribute(Communicator communicator, double shard_size) {
  if (!communicator.all_reduce) {
    detail::refuse("{}: the communicator has no all_reduce", shared_options().method());
  }
  set_shard_size(shard_size);
  const at::NoGradGuard no_grad;
  for (const torch::optim::OptimizerParamGroup& group : param_groups()) {
    for (const at::Tensor& parameter : group.params()) {
      if ((parameter.is_floating_point() || parameter.is_complex()) && parameter.numel() > 0) {
        detail::broadcast(communicator, parameter);
      }
    }
  }
  impl_->communicator = std::move(communicator);
}

void Optimizer::set_shard_size(double shard_size) {
  if (!(shard_size >= 0) || std::isinf(shard_size)) {
    detail::refuse("{}: shard_size must be in [0, inf), got {}", shared_options().method(),
                   shard_size);
  }
  impl_->shard_size = shard_size;
}

const OptionSet& Optimizer::shared_options() const {
  return detail::options_of(param_groups().front());
}

ParameterVector Optimizer::Impl::prepare(Optimizer& optimizer) {
  const auto& defaults = static_cast<const OptionSet&>(optimizer.defaults());
  detail::inherit_shared_options(optimizer.param_groups(), known_groups, defaults);
  detail::check_groups(optimizer.param_groups(), defaults);
  known_groups = optimizer.param_groups().size();
  return {optimizer.param_groups(), defaults.method()};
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
    tensor = tensor.to(parameters.options());
  }
  return copy;
}

at::Tensor Optimizer::Impl::run(const Optimizer& optimizer, ParameterVector& parameters,
                                Objective& local, detail::Replay* replay) {
  const OptionSet& options = optimizer.shared_options();
  if (c10::InferenceMode::is_enabled()) {
    detail::refuse("{}: step cannot run in inference mode, which has no gradients",
                   options.method());
  }
  const at::NoGradGuard no_grad;
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const detail::VectorPool::Scope pooling(pool, parameters.size());

  std::optional<detail::DistributedObjective> distributed;
  if (communicator) {
    distributed.emplace(local, *communicator, shard_size, traits.has_second_derivative);
  }
  detail::Landscape landscape(distributed ? *distributed : local, parameters,
                              detail::by_group(optimizer.param_groups(), "lr"),
                              detail::by_group(optimizer.param_groups(), "weight_decay"));
  detail::State draft = state_for(parameters);
  detail::Step step(landscape, draft, std::get<double>(options.get("tolerance_grad")));
  const at::Tensor x = parameters.read();
  const std::vector<at::Tensor> earlier_gradients = parameters.take_gradients();

  Move move;
  try {
    const std::optional<Status> status = step.open(x, optimizer.opening(step));
    move = status ? Move::stop(*status) : optimizer.advance(step);
  } catch (...) {
    draft.undo();
    parameters.write(x);
    parameters.set_gradients(earlier_gradients);
    if (replay != nullptr) {
      replay->cancel();
    }
    at::autocast::clear_cache();
    throw;
  }

  const detail::Point& start = step.start();
  parameters.write(move.moved() ? move.x : x);
  parameters.set_gradient(start.given.gradient);
  at::autocast::clear_cache();
  if (replay != nullptr) {
    replay->finish(move.on_device
                       ? move.on_device->is_finite
                       : detail::host_scalar(move.report.status == Status::NonFinite ? 0 : 1));
  }
  if (move.moved()) {
    draft.keep();
    state = std::move(draft);
    trained = positions_in(parameters);
  } else {
    draft.undo();
  }

  report = move.report;
  report.loss = start.loss;
  report.gradient_norm = start.gradient_norm;
  report.curvature_source = landscape.curvature_source();
  report.evaluations = landscape.evaluations();
  unread = move.on_device;
  if (unread) {
    unread->has_moved = parameters.differ(x, move.x);
    unread->loss = start.loss_on_device;
    unread->gradient_norm = start.gradient_norm_on_device;
  } else {
    warn_once(options.method());
  }
  if (x.is_cpu()) {
    optimizer.last_step();
  }
  return start.given.loss;
}

void Optimizer::Impl::warn_once(const char* method) {
  if (report.status == Status::Stalled && !std::exchange(warned_stalled, true)) {
    TORCH_WARN(fmt::format(
        "{}: stalled at loss {:.9g} with gradient norm {:.3g}: no step lowers the loss, as at the "
        "limit of the precision. The parameters are unchanged; see last_step().",
        method, report.loss, report.gradient_norm));
  }
  if (report.status == Status::NonFinite && !std::exchange(warned_non_finite, true)) {
    TORCH_WARN(fmt::format(
        "{}: skipped a step, since the loss ({:.9g}), the gradient (norm {:.3g}) or the curvature "
        "is not finite. The parameters are unchanged; see last_step().",
        method, report.loss, report.gradient_norm));
  }
}

}  // namespace cacute
