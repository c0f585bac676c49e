#include <cacute/optimizer.h>

#include <ATen/ATen.h>
#include <ATen/core/grad_mode.h>
#include <c10/core/InferenceMode.h>

#include <cmath>

#include "base/errors.h"
#include "gradients/gradient_graph.h"
#include "objectives/distributed_objective.h"
#include "objectives/given_gradients.h"
#include "optimizer/groups.h"
#include "optimizer/optimizer_impl.h"

namespace cacute {
namespace {

using detail::ParameterVector;

void append_group(torch::optim::Optimizer& optimizer,
                  const torch::optim::OptimizerParamGroup& group) {
  optimizer.add_param_group(torch::optim::OptimizerParamGroup(group.params()));
  if (group.has_options()) {
    optimizer.param_groups().back().set_options(group.options().clone());
  }
}

bool has_gradient_with_graph(const detail::Groups& groups) {
  for (const torch::optim::OptimizerParamGroup& group : groups) {
    for (const at::Tensor& parameter : group.params()) {
      if (detail::has_graph(parameter.grad())) {
        return true;
      }
    }
  }
  return false;
}

}  // namespace

Optimizer::Optimizer(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                     const OptionSet& defaults)
    : torch::optim::Optimizer(detail::Groups(), defaults.copy()), impl_(std::make_unique<Impl>()) {
  for (const torch::optim::OptimizerParamGroup& group : groups) {
    append_group(*this, group);
  }
  impl_->check(*this);
}

Optimizer::Optimizer(Optimizer&& other) noexcept = default;
Optimizer::~Optimizer() = default;

at::Tensor Optimizer::step(LossClosure closure) {
  if (closure) {
    return step(Batches().add(std::move(closure)));
  }
  const char* method = shared_options().method();
  if (takes_residuals()) {
    detail::refuse("{}: step needs a closure that returns the residuals", method);
  }
  if (!works_in_place()) {
    detail::refuse(
        "{}: step needs a closure that returns the loss:\n"
        "  optimizer.step([&] {{ return loss_fn(model->forward(x), y); }});  // C++\n"
        "  optimizer.step(lambda: loss_fn(model(x), y))                    # Python\n"
        "For an ordinary loop, use CaCuAdamW.",
        method);
  }
  // Later steps could not write a state that was made in inference mode.
  const c10::InferenceMode ordinary_tensors(false);
  ParameterVector parameters = impl_->prepare(*this, has_gradient_with_graph(param_groups())
                                                         ? detail::Members::RequiringGradient
                                                         : detail::Members::AlsoWithGradient);
  detail::GivenGradients loss(parameters, parameters.gradients(), method);
  return impl_->run(*this, parameters, {&loss});
}

at::Tensor Optimizer::step(const Batches& batches) {
  return impl_->step(*this, batches, /*wrapper=*/nullptr);
}

at::Tensor Optimizer::step(Objective& objective) {
  if (takes_residuals()) {
    detail::refuse("{}: step needs a closure that returns the residuals, and an objective has none",
                   shared_options().method());
  }
  ParameterVector parameters = impl_->prepare(*this);
  Impl::refuse_inference_mode(shared_options().method());
  detail::Accumulation accumulation(parameters, /*in_place=*/false);
  return impl_->run(*this, parameters, {nullptr, &objective, nullptr, &accumulation});
}

void Optimizer::eval() {
  impl_->set_mode(*this, detail::Mode::Eval, /*sharding=*/nullptr);
}

void Optimizer::train() {
  impl_->set_mode(*this, detail::Mode::Train, /*sharding=*/nullptr);
}

void Optimizer::add_param_group(const torch::optim::OptimizerParamGroup& group) {
  const std::size_t known_groups = impl_->known_groups;
  append_group(*this, group);
  try {
    impl_->check(*this);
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
  follow_buffers([listed = std::move(buffers)] { return listed; });
}

void Optimizer::follow_buffers(std::function<std::vector<at::Tensor>()> list) {
  impl_->buffers = std::move(list);
}

void Optimizer::preserve_generators(std::vector<at::Generator> generators) {
  impl_->generators = std::move(generators);
}

void Optimizer::distribute(Communicator communicator, double shard_size) {
  if (!communicator.all_reduce) {
    detail::refuse("{}: the communicator has no all_reduce", shared_options().method());
  }
  if (takes_residuals()) {
    detail::refuse("{}: cannot share a fit among processes; use CaCuLBFGS on the sum of squares",
                   shared_options().method());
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

detail::Move Optimizer::advance(detail::Step& /*step*/) const {
  TORCH_INTERNAL_ASSERT(false, "a method must override advance, or work in place");
}

detail::Move Optimizer::fit(detail::ResidualStep& /*step*/) const {
  TORCH_INTERNAL_ASSERT(false, "a method that takes residuals must override fit");
}

detail::Move Optimizer::update(detail::InPlaceStep& /*step*/) const {
  TORCH_INTERNAL_ASSERT(false, "a method that works in place must override update");
}

const detail::StateLayout& Optimizer::state_layout() const {
  static const detail::StateLayout none;
  return none;
}

const OptionSet& Optimizer::shared_options() const {
  return detail::options_of(param_groups().front());
}

}  // namespace cacute
