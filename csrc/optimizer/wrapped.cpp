#include "optimizer/wrapped.h"

#include <ATen/ATen.h>
#include <ATen/core/grad_mode.h>
#include <c10/core/InferenceMode.h>

#include <utility>

#include "objectives/given_gradients.h"
#include "optimizer/optimizer_impl.h"
#include "tensors/parameter_views.h"
#include "vectors/algebra.h"

namespace cacute::detail {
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

}  // namespace

void Wrapped::step(Optimizer& optimizer, const Sharding* sharding, std::optional<double> loss) {
  TORCH_INTERNAL_ASSERT(optimizer.works_in_place());
  const c10::InferenceMode ordinary_tensors(false);
  ParameterVector parameters = optimizer.impl_->prepare(
      optimizer, sharding != nullptr ? Members::AlsoEmpty : Members::AlsoWithGradient);
  const double ranks = sharding != nullptr ? static_cast<double>(sharding->ranks) : 1;
  GivenGradients given(parameters, parameters.gradients(), optimizer.shared_options().method(),
                       loss ? host_scalar(*loss / ranks) : at::Tensor());
  Optimizer::Impl::Source source{&given};
  source.sharding = sharding;
  const SetAside unused(optimizer.impl_->communicator);
  optimizer.impl_->run(optimizer, parameters, source);
}

at::Tensor Wrapped::step(Optimizer& optimizer, const Batches& batches, ReducingWrapper& wrapper) {
  const SetAside unused(optimizer.impl_->communicator);
  return optimizer.impl_->step(optimizer, batches, &wrapper);
}

at::Tensor Wrapped::make_gradients(Optimizer& optimizer, Tensors parameters, const Batches& batches,
                                   ReducingWrapper& wrapper) {
  const char* method = optimizer.shared_options().method();
  Optimizer::Impl::refuse_inference_mode(method);
  // A parameter that was frozen may still have the last step's gradient, which must go too.
  ParameterVector leaves({torch::optim::OptimizerParamGroup(std::move(parameters))}, method,
                         Members::AlsoWithGradient);
  Optimizer::Impl::Closures closures(optimizer, leaves, batches, &wrapper);
  const at::NoGradGuard no_grad;
  try {
    const TensorEvaluation start = closures.loss.evaluate(/*curvature_follows=*/false);
    leaves.set_gradients(start.gradients);
    return start.loss;
  } catch (...) {
    closures.source().undo();
    throw;
  }
}

void Wrapped::set_loss_scale(Optimizer& optimizer, LossScale loss_scale) {
  optimizer.impl_->loss_scale = std::move(loss_scale);
}

void Wrapped::set_mode(Optimizer& optimizer, Mode mode, const Sharding* sharding) {
  optimizer.impl_->set_mode(optimizer, mode, sharding);
}

std::optional<Mode>& Wrapped::mode(Optimizer& optimizer) {
  return optimizer.impl_->mode;
}

void Wrapped::leave_statuses_to_caller(Optimizer& optimizer) {
  optimizer.impl_->warned_stalled = true;
  optimizer.impl_->warned_non_finite = true;
}

const StateLayout& Wrapped::state_layout(const Optimizer& optimizer) {
  return optimizer.state_layout();
}

ParameterStates* Wrapped::lend(Optimizer& optimizer, ParameterStates* states) {
  return std::exchange(optimizer.impl_->lent_states, states);
}

ParameterState Wrapped::blank_state(const Optimizer& optimizer, const at::Tensor& part,
                                    at::IntArrayRef whole_shape) {
  if (!optimizer.works_in_place()) {
    return {};
  }
  const at::NoGradGuard no_grad;
  const StateLayout& layout = optimizer.state_layout();
  const Shard shard{whole_shape.vec(), 1, {}};
  ParameterView view;
  view.parameter = part;
  view.options = &optimizer.shared_options();
  view.shard = &shard;
  view.state = CheckedState(layout, FieldValues(layout), {*view.options, 0, part, whole_shape});
  ParameterViews views({view});
  for (const TensorField* field : layout.tensors) {
    if (field->content != Content::Loaded) {
      views.state(*field);
    }
  }
  ParameterState blank;
  views[0].state.values().write_to(blank, layout);
  return blank;
}

}  // namespace cacute::detail
