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
#include <utility>
#include <vector>

namespace cacute {

namespace detail {
class Driver;
enum class Mode : std::uint8_t { Train, Eval };
}  // namespace detail

/// What every method can do. Hold one by this type to choose the method at run time.
///
///     std::unique_ptr<cacute::Optimizer> optimizer =
///         std::make_unique<cacute::CaCuLBFGS>(model->parameters());
///     optimizer->preserve_buffers(model);
///     optimizer->step([&] { return torch::mse_loss(model->forward(x), y); });
///     std::cout << optimizer->last_step().status << '\n';
class Optimizer : public torch::optim::Optimizer {
 public:
  Optimizer(const Optimizer&) = delete;
  Optimizer(Optimizer&& other) noexcept;
  Optimizer& operator=(const Optimizer&) = delete;
  Optimizer& operator=(Optimizer&&) = delete;
  ~Optimizer() override;

  /// Takes one step, and returns the closure's loss before it, detached. The gradient of that loss
  /// is left in `.grad()`. If the closure throws, parameters and state are as before the step.
  /// \param closure Returns the loss, and need not call `backward()`. CaCuSOAP, CaCuAdamW and
  ///   CaCuAdam need none: they then use `.grad()` as it is, and return an undefined tensor.
  at::Tensor step(LossClosure closure = nullptr) override;
  /// The same for a loss in several parts.
  /// \param batches A closure for each part.
  at::Tensor step(const Batches& batches);
  /// The same without autograd.
  /// \param objective Gives the loss and its derivatives.
  at::Tensor step(Objective& objective);

  /// Under `averaging`, puts the averaged weights into the parameters, to evaluate or save them.
  /// Entries that were edited since the last step stay. Without `averaging` it does nothing.
  void eval();
  /// Undoes `eval` exactly. A step does so too, but its gradient was then taken at the average.
  void train();

  /// Hides the base's version, which in recent LibTorch replaces the options of a group by the
  /// defaults, for any optimizer but its own. So call it on a cacute type.
  /// \param group If it is bad, it is refused and not added. A tensor that is in two groups belongs
  ///   to the first.
  void add_param_group(const torch::optim::OptimizerParamGroup& group);

  /// What the last completed step did. After a CaCuSGD step on a GPU, this waits for the device.
  const StepReport& last_step() const;

  /// Makes tensors advance once a step, however often the closure is called. A step of several
  /// iterations leaves moving averages as they would settle at its last weights.
  /// \param buffers Such as BatchNorm's statistics. They replace the earlier list.
  void preserve_buffers(std::vector<at::Tensor> buffers);
  /// The same for whichever buffers a module has at each step.
  /// \param module Its holder, or a pointer.
  template <typename ModulePointer, typename = decltype(std::declval<ModulePointer&>()->buffers())>
  void preserve_buffers(ModulePointer module) {
    follow_buffers([module]() mutable { return module->buffers(); });
  }
  /// The same for a module itself.
  /// \param module It must outlive the optimizer.
  template <typename Module, typename = decltype(std::declval<Module&>().buffers())>
  void preserve_buffers(Module& module) {
    preserve_buffers(&module);
  }

  /// Replays random numbers within a step, as those of the default generators are.
  /// \param generators They replace the earlier list.
  void preserve_generators(std::vector<at::Generator> generators);

  /// Trains on the mean of all ranks' losses. Every rank must call this, and gets the parameters of
  /// rank 0.
  /// \param communicator The ranks.
  /// \param shard_size This rank's weight in the mean.
  void distribute(Communicator communicator, double shard_size = 1);

  /// Changes this rank's weight for the following steps.
  /// \param shard_size It may be 0.
  void set_shard_size(double shard_size);

  /// Throws if a parameter has changed its shape, and its state has not.
  Snapshot snapshot() const;
  /// Goes on from a snapshot.
  /// \param snapshot If it is for another method or other shapes, this throws and changes nothing.
  void restore(const Snapshot& snapshot);

  /// For `torch::save`.
  void save(torch::serialize::OutputArchive& archive) const override;
  /// For `torch::load`.
  void load(torch::serialize::InputArchive& archive) override;

 protected:
  Optimizer(const std::vector<torch::optim::OptimizerParamGroup>& groups, const OptionSet& defaults,
            std::unique_ptr<detail::Driver> driver);

  /// The first group's options, for those that are the same in every group.
  const OptionSet& shared_options() const;

 private:
  friend class detail::Driver;

  void follow_buffers(std::function<std::vector<at::Tensor>()> list);

  std::unique_ptr<detail::Driver> driver_;
};

}  // namespace cacute
