#pragma once

#include <ATen/core/Generator.h>
#include <cacute/batches.h>
#include <cacute/communicator.h>
#include <cacute/objective.h>
#include <cacute/options.h>
#include <cacute/report.h>
#include <cacute/snapshot.h>
#include <torch/optim/optimizer.h>

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

namespace cacute {

namespace detail {
class InPlaceStep;
class ParameterViews;
class State;
class Step;
struct Move;
struct ResidualStep;
struct StateLayout;
struct Wrapped;

/// What a method needs at the start of a step.
enum class Opening : std::uint8_t {
  Gradient,
  /// The gradient, with its graph kept for a Hessian-vector product.
  GradientWithGraph,
  /// The gradient and the curvature along it.
  Curvature,
};

enum class Mode : std::uint8_t { Train, Eval };
}  // namespace detail

/// The base of every method. It owns the groups, restoring, status and saving.
class Optimizer : public torch::optim::Optimizer {
 public:
  Optimizer(const Optimizer&) = delete;
  Optimizer(Optimizer&& other) noexcept;
  Optimizer& operator=(const Optimizer&) = delete;
  Optimizer& operator=(Optimizer&&) = delete;
  ~Optimizer() override;

  /// Takes one step, and returns the closure's loss before it, detached. The gradient of that loss
  /// is left in `.grad()`. The closure returns the loss, and need not call `backward()`. If it
  /// throws, parameters and state are as before the step. CaCuSOAP, CaCuAdamW and CaCuAdam need no
  /// closure: they then use `.grad()` as it is, and return an undefined tensor.
  at::Tensor step(LossClosure closure = nullptr) override;
  at::Tensor step(const Batches& batches);
  at::Tensor step(Objective& objective);

  /// Under `averaging`, puts the averaged weights into the parameters, to evaluate or save them.
  /// Entries that were edited since the last step stay. Without `averaging` it does nothing.
  void eval();
  /// Undoes `eval` exactly. A step does so too, but its gradient was then taken at the average.
  void train();

  /// Hides the base's version, which in recent LibTorch replaces the options of a group by the
  /// defaults, for any optimizer but its own. A bad group is refused and not added.
  void add_param_group(const torch::optim::OptimizerParamGroup& group);

  /// What the last completed step did. After a CaCuSGD step on a GPU, this waits for the device.
  const StepReport& last_step() const;

  /// Makes these tensors, such as BatchNorm statistics, advance once a step, however often the
  /// closure is called. A step of several iterations leaves moving averages as they would settle at
  /// its last weights. Replaces the earlier list.
  void preserve_buffers(std::vector<at::Tensor> buffers);
  /// The same for whichever buffers a module has at each step. Takes its holder, or a pointer.
  template <typename ModulePointer, typename = decltype(std::declval<ModulePointer&>()->buffers())>
  void preserve_buffers(ModulePointer module) {
    follow_buffers([module]() mutable { return module->buffers(); });
  }
  /// The same for a module that outlives the optimizer.
  template <typename Module, typename = decltype(std::declval<Module&>().buffers())>
  void preserve_buffers(Module& module) {
    preserve_buffers(&module);
  }

  /// Replays these generators within a step, as the default ones are. Replaces the earlier list.
  void preserve_generators(std::vector<at::Generator> generators);

  /// Trains on the mean of all ranks' losses, each weighted by its `shard_size`. Every rank must
  /// call this, and gets the parameters of rank 0.
  void distribute(Communicator communicator, double shard_size = 1);

  /// Changes this rank's weight for the following steps.
  void set_shard_size(double shard_size);

  /// Throws if a parameter has changed its shape, and its state has not.
  Snapshot snapshot() const;
  /// Throws and changes nothing if the snapshot is for another method or other shapes.
  void restore(const Snapshot& snapshot);

  void save(torch::serialize::OutputArchive& archive) const override;
  void load(torch::serialize::InputArchive& archive) override;

 protected:
  Optimizer(const std::vector<torch::optim::OptimizerParamGroup>& groups,
            const OptionSet& defaults);

  /// The first group's options, for those that are the same in every group.
  const OptionSet& shared_options() const;

 private:
  struct Impl;
  friend struct detail::Wrapped;

  void follow_buffers(std::function<std::vector<at::Tensor>()> list);

  // A full-batch method overrides these.
  virtual detail::Opening opening(const detail::Step& /*step*/) const {
    return detail::Opening::Gradient;
  }
  /// The method's rule. The start of the step is finite and has not converged.
  virtual detail::Move advance(detail::Step& step) const;

  // A method whose closure returns residuals overrides these.
  virtual bool takes_residuals() const { return false; }
  virtual detail::Move fit(detail::ResidualStep& step) const;

  // A mini-batch method overrides these.
  virtual bool works_in_place() const { return false; }
  virtual detail::Move update(detail::InPlaceStep& step) const;
  virtual const detail::StateLayout& state_layout() const;
  /// Brings what is particular to the method from any earlier format into the present one.
  virtual void migrate(Snapshot& /*snapshot*/) const {}
  /// Gives the parameters the values for this mode. The views have no gradients.
  virtual void switch_values(detail::ParameterViews& /*views*/, detail::Mode /*mode*/,
                             std::optional<detail::Mode> /*present*/) const {}
  virtual bool averages() const { return false; }

  std::unique_ptr<Impl> impl_;
};

/// Gives a method the constructors of `torch::optim::Adam`.
template <typename MethodOptions>
class Method : public Optimizer {
 public:
  using OptionsType = MethodOptions;

  explicit Method(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                  const MethodOptions& defaults = {})
      : Optimizer(groups, defaults) {}

  explicit Method(std::vector<at::Tensor> parameters, const MethodOptions& defaults = {})
      : Optimizer({torch::optim::OptimizerParamGroup(std::move(parameters))}, defaults) {}

 protected:
  const MethodOptions& options() const {
    return static_cast<const MethodOptions&>(shared_options());
  }
};

}  // namespace cacute
