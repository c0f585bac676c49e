#pragma once

#include <cacute/batches.h>

#include <cstdint>
#include <functional>
#include <optional>

#include "gradients/accumulation.h"
#include "gradients/differentiator.h"
#include "libtorch/dispatch_modes.h"
#include "objectives/given_gradients.h"
#include "objectives/replay.h"
#include "objectives/tensor_loss.h"

namespace cacute::detail {

/// What an optimizer has learned about the user's closures, kept from step to step.
struct ClosureTraits {
  bool has_second_derivative = true;
  /// Whether they write to `.grad()` after `backward`.
  bool edits_gradients = false;
  /// Whether they have left a loss for the step to differentiate.
  bool leaves_backward_to_step = false;
  std::int64_t norm_checks = 0;
  bool warned_of_clipping = false;
  bool warned_of_discarding = false;
  bool warned_of_idling = false;
};

/// Answers for the user's closures through autograd, for the length of one step.
class ClosureLoss : public AutogradLoss {
 public:
  struct Context {
    const char* method;
    ParameterVector& parameters;
    Replay& replay;
    Accumulation& accumulation;
    ClosureTraits& traits;
    /// They carry the caller's autocast setting.
    DispatchModes caller_modes;
    bool grad_in_trials;
    bool keep_gradients;
    /// The step follows the first evaluation, with what was accumulated and clipped, and uses later
    /// ones for the curvature alone. So it needs no loss.
    bool follows_first_gradient = false;
    bool stay_finite = false;
    /// If this is set, the gradients come from its `backward`, and one evaluation is all there is.
    ReducingWrapper* wrapper = nullptr;
  };

  ClosureLoss(const Batches& batches, const Context& context)
      : batches_(batches),
        context_(context),
        differentiator_(context.parameters, context.method, context.traits.has_second_derivative) {}

  TensorEvaluation evaluate(bool curvature_follows) override;
  at::Tensor loss() override;
  std::optional<Tensors> hessian_product(const Tensors& v) override;
  at::Tensor curvature_along(const Tensors& v) override;
  void release_graph() override;

  bool has_curvature() const override { return !given_ || given_->has_curvature(); }
  bool may_have_second_derivative() const override;
  bool is_repeatable() const override { return is_repeatable_; }
  Tensors kept_gradients() const override { return kept_; }

 private:
  struct Answer {
    at::Tensor loss;
    /// Empty if the loss has yet to be differentiated.
    std::optional<Tensors> gradients;
  };

  TensorEvaluation evaluate_by_autograd(bool curvature_follows);
  TensorEvaluation evaluate_by_backward(ReducingWrapper& wrapper);
  void begin_pass();
  at::Tensor call(const Batches::Closure& closure, bool grad_mode) const;
  BackwardWatch::Keeps what_to_keep(bool is_first) const;
  /// The loss, with the gradients if the closure made them.
  TensorEvaluation call_and_watch(const Batches::Closure& closure);
  void undo_or_report_clipping(const BackwardWatch& watch, Tensors& gradients) const;
  /// Applies the rules for what a closure may do and return.
  Answer answer_of(const Batches::Closure& closure);
  TensorEvaluation differentiate(const Batches::Closure& closure, bool keep_graph);
  /// Empty if a curvature term has no second derivative.
  std::optional<TensorEvaluation> mean_from_graphs(
      const std::function<TensorEvaluation(const GradientGraph&)>& answer);
  bool stands_in_for_ordinary_step(const at::Tensor& loss);
  bool will_be_called_again() const;
  void settle_accumulated(Tensors& gradients);

  const Batches& batches_;
  Context context_;
  Differentiator differentiator_;
  int passes_ = 0;
  bool curvature_follows_ = false;
  bool has_been_called_ = false;
  bool calls_backward_ = false;
  bool is_repeatable_ = true;
  Tensors kept_;
  /// Set where `backward` ran before the step, and the closure added nothing.
  std::optional<GivenGradients> given_;
};

}  // namespace cacute::detail
