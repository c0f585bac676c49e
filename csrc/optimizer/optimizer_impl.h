#pragma once

#include <cacute/optimizer.h>

#include <functional>
#include <optional>
#include <vector>

#include "jacobians/closure_residuals.h"
#include "objectives/closure_loss.h"
#include "optimizer/in_place_step.h"
#include "optimizer/parameter_states.h"
#include "optimizer/state.h"
#include "search/move.h"
#include "tensors/sharding.h"
#include "vectors/vector_pool.h"

namespace cacute {

struct Optimizer::Impl {
  /// Where a step's loss comes from: either `tensors` or `objective`.
  struct Source {
    detail::AutogradLoss* tensors = nullptr;
    Objective* objective = nullptr;
    /// Null unless closures are called.
    detail::Replay* replay = nullptr;
    /// Null where the gradients are those in `.grad()`.
    detail::Accumulation* accumulation = nullptr;
    /// Null where the parameters are whole.
    const detail::Sharding* sharding = nullptr;
    /// For a method that takes residuals.
    const detail::ClosureResiduals::Context* residuals = nullptr;

    /// Returns `.grad()`, the buffers and the generators to the start of a step that has failed.
    void undo() const;
  };

  /// The user's closures, with all that a step keeps around them.
  struct Closures {
    /// `wrapper` may be null.
    Closures(Optimizer& optimizer, detail::ParameterVector& parameters, const Batches& batches,
             detail::ReducingWrapper* wrapper);
    Closures(const Closures&) = delete;
    Closures& operator=(const Closures&) = delete;

    Source source() { return {&loss, nullptr, &replay, &accumulation, nullptr, &residuals}; }

    detail::Replay replay;
    detail::Accumulation accumulation;
    detail::ClosureLoss loss;
    detail::ClosureResiduals::Context residuals;
  };

  struct Outcome {
    detail::Move move;
    at::Tensor loss;
    bool has_overflowed = false;
  };

  static void refuse_inference_mode(const char* method);
  /// Takes in groups added since the last step, and checks every option.
  detail::ParameterVector prepare(Optimizer& optimizer,
                                  detail::Members members = detail::Members::RequiringGradient);
  /// The same, and checks the bounds against the parameters.
  void check(Optimizer& optimizer);
  /// Starts anew if a lazy module's parameters get their entries within the closure.
  at::Tensor step(Optimizer& optimizer, const Batches& batches, detail::ReducingWrapper* wrapper);
  at::Tensor step_once(Optimizer& optimizer, const Batches& batches,
                       detail::ReducingWrapper* wrapper);
  /// Takes a step, or throws and undoes it.
  at::Tensor run(Optimizer& optimizer, detail::ParameterVector& parameters, const Source& source);
  Outcome run_flat(const Optimizer& optimizer, detail::ParameterVector& parameters,
                   Objective& objective, detail::Replay* replay);
  /// Goes on in full float32 once a search has stalled under cuDNN's TF32.
  Outcome run_flat_past_tf32(const Optimizer& optimizer, detail::ParameterVector& parameters,
                             Objective& objective, detail::Replay* replay);
  Outcome run_on_residuals(const Optimizer& optimizer, detail::ParameterVector& parameters,
                           const detail::ClosureResiduals::Context& closures);
  Outcome run_in_place(Optimizer& optimizer, const detail::ParameterVector& parameters,
                       detail::TensorLoss& loss, const Source& source);
  void set_mode(Optimizer& optimizer, detail::Mode wanted, const detail::Sharding* sharding);
  /// A copy of the state. When parameters have joined or left, only its numbers still hold.
  detail::State state_for(const detail::ParameterVector& parameters) const;
  /// Writes the move, and keeps the draft if there is one.
  void settle(const detail::Move& move, detail::State draft, detail::ParameterVector& parameters,
              const at::Tensor& unmoved);
  void warn_once(const char* method);

  detail::State state;
  /// Where the parameters' states lie, if not in `torch::optim::Optimizer::state`.
  detail::ParameterStates* lent_states = nullptr;
  /// Which point the parameters hold under averaging. It is not saved, so it is unknown at first.
  std::optional<detail::Mode> mode;
  std::vector<detail::ParameterView> kept_views;
  detail::LossScale loss_scale;
  /// The positions of the parameters that the vectors of `state` were learned on.
  std::vector<std::int64_t> trained;
  std::size_t known_groups = 0;
  detail::ClosureTraits traits;
  bool has_outgrown_tf32 = false;
  detail::VectorPool pool;

  std::function<std::vector<at::Tensor>()> buffers;
  std::vector<at::Generator> generators;
  std::optional<Communicator> communicator;
  double shard_size = 1;

  StepReport report;
  std::optional<detail::DeviceDecision> unread;
  /// Whether the last step had less than float64.
  bool is_narrow = false;
  bool warned_stalled = false;
  bool warned_failing = false;
  bool has_hinted = false;
  bool warned_non_finite = false;
};

}  // namespace cacute
