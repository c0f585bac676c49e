#pragma once

#include <c10/util/FunctionRef.h>
#include <cacute/optimizer.h>

#include <cstdint>
#include <functional>
#include <optional>
#include <vector>

#include "objectives/closure_loss.h"
#include "optimizer/groups.h"
#include "optimizer/parameter_states.h"
#include "optimizer/state.h"
#include "optimizer/step_log.h"
#include "vectors/vector_pool.h"

namespace cacute::detail {

/// What a closure changes besides the loss, and a step replays at each call.
struct Preserved {
  Replay replay_for(const ParameterVector& parameters) const {
    return {parameters.leaves(), buffers ? buffers() : Tensors(), generators};
  }

  std::function<Tensors()> buffers;
  std::vector<at::Generator> generators;
};

/// What returns `.grad()`, the buffers and the generators to the start of a step that has failed.
struct Rollback {
  void undo() const;

  /// Null where the gradients are those in `.grad()`.
  Accumulation* accumulation = nullptr;
  /// Null unless closures are called.
  Replay* replay = nullptr;
};

/// Takes an optimizer's steps, and holds all that lasts between them. This base has what does not
/// depend on how a method moves: the groups, the log, the ranks, saving, and the frame of a step.
class Driver {
 public:
  static Driver& of(Optimizer& optimizer) { return *optimizer.driver_; }

  virtual ~Driver() = default;

  /// Whenever the optimizer has a new address.
  void attach(Optimizer& optimizer) { optimizer_ = &optimizer; }
  /// Adds none of them if it throws.
  void add_groups(const Groups& added);

  virtual at::Tensor step_on_gradients() = 0;
  virtual at::Tensor step_on_closures(const Batches& batches) = 0;
  virtual at::Tensor step_on_objective(Objective& objective) = 0;
  virtual void set_mode(Mode /*mode*/) {}

  virtual void distribute(Communicator communicator, double shard_size);
  void set_shard_size(double shard_size);

  Snapshot snapshot() const;
  virtual void restore(const Snapshot& snapshot);

  /// What the method keeps for each parameter. By default that is nothing.
  virtual const StateLayout& state_layout() const;
  /// Has the following steps keep the parameters' states there, or in the optimizer if it is null.
  /// Returns the place that was lent before.
  ParameterStates* lend(ParameterStates* states) { return std::exchange(lent_states_, states); }

  StepLog& log() { return log_; }
  Preserved& preserved() { return preserved_; }

 protected:
  Optimizer& optimizer() const { return *optimizer_; }
  Groups& groups() const { return optimizer_->param_groups(); }
  const OptionSet& options() const { return optimizer_->shared_options(); }
  const char* method() const { return defaults().method(); }

  /// Takes in groups added since the last step, and checks every option.
  ParameterVector prepare(Members members = Members::RequiringGradient);
  void refuse_inference_mode() const;

  /// Checks the batches and prepares. If a lazy module's parameters get their entries within a
  /// closure, it calls `take_step` again with them.
  at::Tensor with_closures(
      const Batches& batches,
      c10::function_ref<at::Tensor(ParameterVector&, const Batches&)> take_step);
  ClosureLoss::Context closure_context(ParameterVector& parameters, const Rollback& rollback);
  /// Calls `move` on the mean of the ranks' objectives, if there are ranks.
  StepOutcome over_ranks(Objective& local, c10::function_ref<StepOutcome(Objective&)> move);
  /// Calls `move` outside autograd and autocast, and logs the outcome. If it throws, it rolls back.
  at::Tensor run(const ParameterVector& parameters, const Rollback& rollback,
                 c10::function_ref<StepOutcome()> move);

  /// Brings a snapshot that fits the parameters into the present format.
  virtual void migrate(Snapshot& /*snapshot*/) const {}

  State state_;
  /// The positions of the parameters that the vectors of `state_` were learned on.
  std::vector<std::int64_t> trained_;
  /// Where the parameters' states lie, if not in `torch::optim::Optimizer::state`.
  ParameterStates* lent_states_ = nullptr;
  std::optional<Communicator> communicator_;

 private:
  const OptionSet& defaults() const {
    return static_cast<const OptionSet&>(optimizer_->defaults());
  }

  Optimizer* optimizer_ = nullptr;
  std::size_t known_groups_ = 0;
  double shard_size_ = 1;
  ClosureTraits traits_;
  Preserved preserved_;
  VectorPool pool_;
  StepLog log_;
};

}  // namespace cacute::detail
