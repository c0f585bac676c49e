#include "optimizer/wrapped.h"

#include <ATen/ATen.h>
#include <ATen/core/grad_mode.h>

#include <utility>

#include "objectives/given_gradients.h"
#include "optimizer/optimizer_impl.h"
#include "tensors/slots.h"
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

at::Tensor Wrapped::step(Optimizer& optimizer, const Batches& batches) {
  const SetAside unused(optimizer.impl_->communicator);
  return optimizer.step(batches);
}

bool Wrapped::evaluates_once(const Optimizer& optimizer) {
  return optimizer.evaluates_once(optimizer.impl_->state);
}

ParameterState Wrapped::blank_state(const Optimizer& optimizer, const at::Tensor& parameter) {
  if (!optimizer.works_in_place()) {
    return {};
  }
  const at::NoGradGuard no_grad;
  std::vector<Slot> one(1);
  one[0].parameter = parameter;
  one[0].gradient = parameter;
  Slots slots(std::move(one));
  slots.remainders();
  optimizer.complete_states(slots);
  return slots[0].state;
}

}  // namespace cacute::detail
