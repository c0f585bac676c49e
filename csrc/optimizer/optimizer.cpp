#include <cacute/optimizer.h>

#include "optimizer/driver.h"

namespace cacute {

Optimizer::Optimizer(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                     const OptionSet& defaults, std::unique_ptr<detail::Driver> driver)
    : torch::optim::Optimizer(detail::Groups(), defaults.copy()), driver_(std::move(driver)) {
  driver_->attach(*this);
  driver_->add_groups(groups);
}

Optimizer::Optimizer(Optimizer&& other) noexcept
    : torch::optim::Optimizer(std::move(other)),
      // NOLINTNEXTLINE(bugprone-use-after-move): only the base was moved.
      driver_(std::move(other.driver_)) {
  if (driver_) {
    driver_->attach(*this);
  }
}

Optimizer::~Optimizer() = default;

at::Tensor Optimizer::step(LossClosure closure) {
  return closure ? step(Batches().add(std::move(closure))) : driver_->step_on_gradients();
}

at::Tensor Optimizer::step(const Batches& batches) {
  return driver_->step_on_closures(batches);
}

at::Tensor Optimizer::step(Objective& objective) {
  return driver_->step_on_objective(objective);
}

void Optimizer::eval() {
  driver_->set_mode(detail::Mode::Eval);
}

void Optimizer::train() {
  driver_->set_mode(detail::Mode::Train);
}

void Optimizer::add_param_group(const torch::optim::OptimizerParamGroup& group) {
  driver_->add_groups({group});
}

const StepReport& Optimizer::last_step() const {
  return driver_->log().last_step();
}

void Optimizer::preserve_buffers(std::vector<at::Tensor> buffers) {
  follow_buffers([listed = std::move(buffers)] { return listed; });
}

void Optimizer::follow_buffers(std::function<std::vector<at::Tensor>()> list) {
  driver_->preserved().buffers = std::move(list);
}

void Optimizer::preserve_generators(std::vector<at::Generator> generators) {
  driver_->preserved().generators = std::move(generators);
}

void Optimizer::distribute(Communicator communicator, double shard_size) {
  driver_->distribute(std::move(communicator), shard_size);
}

void Optimizer::set_shard_size(double shard_size) {
  driver_->set_shard_size(shard_size);
}

Snapshot Optimizer::snapshot() const {
  return driver_->snapshot();
}

void Optimizer::restore(const Snapshot& snapshot) {
  driver_->restore(snapshot);
}

const OptionSet& Optimizer::shared_options() const {
  return detail::options_of(param_groups().front());
}

}  // namespace cacute
