#include "objectives/closure_loss.h"

#include <fmt/ranges.h>

#include <utility>

#include "base/errors.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "tensors/tensor_lists.h"
#include "vectors/algebra.h"
#include "vectors/multi_tensor.h"

namespace cacute::detail {
namespace {

/// The weighted mean of a scalar and of a tensor for each leaf, over the terms.
class WeightedMean {
 public:
  explicit WeightedMean(const std::vector<Batches::Term>& terms) : is_single_(terms.size() == 1) {
    for (const Batches::Term& term : terms) {
      total_weight_ += term.weight;
    }
  }

  double share_of(const Batches::Term& term) const { return term.weight / total_weight_; }

  void add(const Batches::Term& term, TensorEvaluation part) {
    if (is_single_) {
      mean_ = std::move(part);
      return;
    }
    const double share = share_of(term);
    if (part.loss.defined()) {
      mean_.loss = mean_.loss.defined() ? mean_.loss.add_(part.loss, share) : part.loss * share;
    }
    add_each(mean_.gradients, part.gradients, share);
  }

  TensorEvaluation take() { return std::move(mean_); }

 private:
  bool is_single_;
  double total_weight_ = 0;
  TensorEvaluation mean_;
};

void check_loss(const at::Tensor& loss, const char* method) {
  if (!loss.defined()) {
    refuse("{}: the closure returned None or an undefined tensor; it must return the loss", method);
  }
  if (loss.numel() != 1) {
    refuse(
        "{}: the closure must return a scalar loss, got shape [{}]; reduce it with mean() or "
        "sum()",
        method, fmt::join(loss.sizes(), ", "));
  }
  if (!loss.is_floating_point()) {
    refuse("{}: the closure must return a real floating-point loss, got {}", method,
           c10::toString(loss.scalar_type()));
  }
}

bool can_be_differentiated(const at::Tensor& loss) {
  return loss.defined() && loss.requires_grad();
}

/// A copy, since the closure may hand back the same tensor each time.
at::Tensor scalar_beside(const at::Tensor& loss, const ParameterVector& parameters) {
  if (!loss.defined()) {
    return loss;
  }
  const at::Tensor copy = loss.detach().clone();
  const at::Device device = parameters.options().device();
  return copy.dim() == 0 && copy.device() == device ? copy : moved_to(copy, device).reshape({});
}

Tensors detached_copies(Tensors gradients) {
  Tensors targets;
  Tensors sources;
  for (at::Tensor& gradient : gradients) {
    if (!gradient.defined()) {
      continue;
    }
    if (gradient.layout() != at::kStrided || is_python_subclass(gradient)) {
      gradient = gradient.detach().clone();
    } else {
      sources.push_back(gradient.detach());
      gradient = targets.emplace_back(at::empty_like(gradient));
    }
  }
  copy_each(targets, sources);
  return gradients;
}

}  // namespace

TensorEvaluation ClosureLoss::evaluate(bool curvature_follows) {
  curvature_follows_ = curvature_follows;
  begin_pass();
  ReducingWrapper* wrapper = context_.wrapper;
  TensorEvaluation result =
      wrapper != nullptr ? evaluate_by_backward(*wrapper) : evaluate_by_autograd(curvature_follows);
  if (passes_ == 1 && !given_) {
    settle_accumulated(result.gradients);
    if (context_.follows_first_gradient && will_be_called_again()) {
      // A CUDA graph writes the next call's results over these.
      const Tensors originals = std::exchange(result.gradients, detached_copies(result.gradients));
      context_.accumulation.replace(originals, result.gradients);
    }
  }
  if (wrapper != nullptr) {
    context_.parameters.set_gradients(result.gradients);
    result.loss = wrapper->finish(result.loss);
    result.gradients = context_.parameters.take_gradients();
  }
  return result;
}

TensorEvaluation ClosureLoss::evaluate_by_autograd(bool curvature_follows) {
  const bool one_graph_serves_both =
      batches_.terms().size() == 1 && &batches_.curvature_terms() == &batches_.terms();
  WeightedMean mean(batches_.terms());
  for (const Batches::Term& term : batches_.terms()) {
    mean.add(term, differentiate(term.closure, curvature_follows && one_graph_serves_both));
  }
  return mean.take();
}

TensorEvaluation ClosureLoss::evaluate_by_backward(ReducingWrapper& wrapper) {
  const ParameterVector& parameters = context_.parameters;
  WeightedMean mean(batches_.terms());
  Tensors sums;
  for (const Batches::Term& term : batches_.terms()) {
    Answer answer = answer_of(term.closure);
    mean.add(term, {scalar_beside(answer.loss, parameters), {}});
    if (answer.gradients) {
      if (batches_.terms().size() > 1) {
        refuse(
            "{}: under this wrapper, the closures of a Batches must return their loss, and not "
            "call backward",
            context_.method);
      }
      sums = std::move(*answer.gradients);
      continue;
    }
    // Kept gradients may come from `no_sync`, and are reduced only if `backward` adds to them.
    if (sums.empty() && context_.keep_gradients) {
      sums = context_.accumulation.claim();
    }
    sums.resize(parameters.leaves().size());
    parameters.set_gradients(std::exchange(sums, {}));
    const auto run_backward = [&] {
      wrapper.backward(answer.loss * mean.share_of(term));
      return at::Tensor();
    };
    call(run_backward, /*grad_mode=*/true);
    sums = parameters.take_gradients();
  }
  return {mean.take().loss, std::move(sums)};
}

at::Tensor ClosureLoss::loss() {
  begin_pass();
  WeightedMean mean(batches_.terms());
  for (const Batches::Term& term : batches_.terms()) {
    const at::Tensor loss = call(term.closure, context_.grad_in_trials || calls_backward_);
    check_loss(loss, context_.method);
    mean.add(term, {scalar_beside(loss, context_.parameters), {}});
    context_.parameters.take_gradients();
  }
  return mean.take().loss;
}

std::optional<Tensors> ClosureLoss::hessian_product(const Tensors& v) {
  if (given_) {
    return given_->hessian_product(v);
  }
  std::optional<TensorEvaluation> mean = mean_from_graphs([&](const GradientGraph& graph) {
    return TensorEvaluation{{}, graph.hessian_product(context_.parameters.leaves(), v)};
  });
  return mean ? std::optional(std::move(mean->gradients)) : std::nullopt;
}

at::Tensor ClosureLoss::curvature_along(const Tensors& v) {
  if (given_) {
    return given_->curvature_along(v);
  }
  const std::optional<TensorEvaluation> mean = mean_from_graphs([&](const GradientGraph& graph) {
    return TensorEvaluation{graph.curvature_along(context_.parameters.leaves(), v), {}};
  });
  return mean ? mean->loss : at::Tensor();
}

std::optional<TensorEvaluation> ClosureLoss::mean_from_graphs(
    const std::function<TensorEvaluation(const GradientGraph&)>& answer) {
  if (!may_have_second_derivative()) {
    return std::nullopt;
  }
  const bool has_graph = differentiator_.has_graph();
  if (!has_graph) {
    begin_pass();
  }
  const std::vector<Batches::Term>& terms = batches_.curvature_terms();
  WeightedMean mean(terms);
  for (const Batches::Term& term : terms) {
    if (!has_graph) {
      differentiate(term.closure, /*keep_graph=*/true);
    }
    if (!differentiator_.differentiate_again(
            [&](const GradientGraph& graph) { mean.add(term, answer(graph)); })) {
      return std::nullopt;
    }
    if (terms.size() > 1) {
      release_graph();
    }
  }
  return mean.take();
}

void ClosureLoss::release_graph() {
  differentiator_.release_graph();
}

bool ClosureLoss::may_have_second_derivative() const {
  return given_ || (context_.traits.has_second_derivative && !calls_backward_);
}

void ClosureLoss::begin_pass() {
  // A pass that threw may have left some of its gradients.
  if (passes_++ > 0) {
    context_.parameters.take_gradients();
  }
  release_graph();
  context_.replay.rewind();
}

at::Tensor ClosureLoss::call(const Batches::Closure& closure, bool grad_mode) const {
  // Autocast keeps low-precision copies of the weights, which go stale when the parameters move.
  clear_autocast_cache();
  const DispatchModesGuard modes(context_.caller_modes);
  const at::AutoGradMode mode(grad_mode);
  return closure();
}

BackwardWatch::Keeps ClosureLoss::what_to_keep(bool is_first) const {
  using Keeps = BackwardWatch::Keeps;
  const ClosureTraits& traits = context_.traits;
  if (traits.edits_gradients) {
    const bool follows_edits = context_.follows_first_gradient && passes_ == 1;
    return follows_edits || traits.warned_of_clipping ? Keeps::Version : Keeps::Copy;
  }
  // Comparing norms stalls a device, and clipping shows most at the start.
  constexpr std::int64_t kChecksOnDevice = 10;
  const bool is_cheap =
      context_.parameters.options().device().is_cpu() || traits.norm_checks < kChecksOnDevice;
  const bool matters = !context_.follows_first_gradient || curvature_follows_;
  return is_first && is_cheap && matters ? Keeps::Norm : Keeps::Version;
}

TensorEvaluation ClosureLoss::call_and_watch(const Batches::Closure& closure) {
  ClosureTraits& traits = context_.traits;
  Accumulation& accumulation = context_.accumulation;
  const bool is_first = !std::exchange(has_been_called_, true);
  const BackwardWatch::Keeps keeps = what_to_keep(is_first);
  if (!is_first && keeps == BackwardWatch::Keeps::Version) {
    at::Tensor loss = call(closure, /*grad_mode=*/true);
    return {std::move(loss), context_.parameters.take_gradients()};
  }
  if (is_first) {
    accumulation.before_closure();
  }
  const BackwardWatch watch(context_.parameters.leaves(), keeps, context_.wrapper,
                            [&](std::size_t leaf) {
                              if (is_first) {
                                accumulation.on_first_delivery(leaf);
                              }
                            });
  at::Tensor loss = call(closure, /*grad_mode=*/true);
  Tensors gradients = is_first ? accumulation.after_closure(watch, can_be_differentiated(loss))
                               : context_.parameters.take_gradients();
  context_.parameters.note_working_epsilon(watch.epsilon());
  traits.edits_gradients = traits.edits_gradients || watch.were_edited(gradients);
  traits.norm_checks += keeps == BackwardWatch::Keeps::Norm ? 1 : 0;
  is_repeatable_ = is_repeatable_ && !traits.edits_gradients && !accumulation.was_added_to();
  if (keeps == BackwardWatch::Keeps::Copy) {
    undo_or_report_clipping(watch, gradients);
  }
  return {std::move(loss), std::move(gradients)};
}

void ClosureLoss::undo_or_report_clipping(const BackwardWatch& watch, Tensors& gradients) const {
  // Other edits, such as a sum over ranks, are part of the gradient.
  if (!watch.were_clipped(gradients)) {
    return;
  }
  if (context_.follows_first_gradient) {
    gradients = watch.copies();
    return;
  }
  context_.traits.warned_of_clipping = true;
  TORCH_WARN(context_.method,
             ": the closure clips its gradients, so the slopes and the curvature that set the step "
             "are wrong. Turn gradient clipping off, or use CaCuAdamW.");
}

ClosureLoss::Answer ClosureLoss::answer_of(const Batches::Closure& closure) {
  auto [loss, gradients] = call_and_watch(closure);
  const bool has_gradients = any_defined(gradients);
  if (!has_gradients && stands_in_for_ordinary_step(loss)) {
    gradients = context_.accumulation.unclaimed();
    gradients.resize(context_.parameters.leaves().size());
    given_.emplace(context_.parameters, gradients, context_.method);
  }
  if (loss.defined() || !context_.follows_first_gradient || !(has_gradients || given_)) {
    check_loss(loss, context_.method);
  }
  calls_backward_ = calls_backward_ || has_gradients;
  if (context_.follows_first_gradient && (has_gradients || can_be_differentiated(loss))) {
    context_.accumulation.drop_leftovers();
  }
  if (has_gradients || given_ || gradients.empty()) {
    return {std::move(loss), std::move(gradients)};
  }
  if (!loss.requires_grad()) {
    refuse(
        "{}: the closure made no gradients, and returned a detached loss, which does not require "
        "grad; return the loss without detach(), item() or a no-grad guard",
        context_.method);
  }
  context_.traits.leaves_backward_to_step = true;
  return {std::move(loss), std::nullopt};
}

TensorEvaluation ClosureLoss::differentiate(const Batches::Closure& closure, bool keep_graph) {
  Answer answer = answer_of(closure);
  Tensors gradients =
      answer.gradients ? std::move(*answer.gradients)
                       : differentiator_.gradients_of(answer.loss, keep_graph && !calls_backward_);
  return {scalar_beside(answer.loss, context_.parameters), std::move(gradients)};
}

bool ClosureLoss::stands_in_for_ordinary_step(const at::Tensor& loss) {
  // Trainers pass a closure that does nothing, or that skips its batch.
  if (!context_.follows_first_gradient || passes_ > 1 || batches_.terms().size() > 1 ||
      can_be_differentiated(loss)) {
    return false;
  }
  Accumulation& accumulation = context_.accumulation;
  if (!context_.traits.leaves_backward_to_step) {
    accumulation.take_all_as_unclaimed();
  }
  if (any_defined(accumulation.unclaimed())) {
    return true;
  }
  // Under a wrapper, a rank that threw would leave the others waiting.
  const bool is_idle =
      !loss.defined() && (accumulation.was_cleared() || context_.wrapper != nullptr);
  const bool has_leaves = !context_.parameters.leaves().empty();
  if (is_idle && has_leaves && !std::exchange(context_.traits.warned_of_idling, true)) {
    TORCH_WARN(context_.method,
               ": skipped a step, since the closure returned no loss and made no gradients");
  }
  return is_idle;
}

bool ClosureLoss::will_be_called_again() const {
  return context_.stay_finite || (curvature_follows_ && !differentiator_.has_graph());
}

void ClosureLoss::settle_accumulated(Tensors& gradients) {
  const Tensors& accumulated = context_.accumulation.unclaimed();
  if (!any_defined(accumulated)) {
    return;
  }
  if (!context_.keep_gradients) {
    if (!context_.traits.warned_of_discarding && context_.accumulation.has_unclaimed_values()) {
      context_.traits.warned_of_discarding = true;
      TORCH_WARN(context_.method,
                 ": step discards the gradients that were accumulated before its closure ran. To "
                 "add the closure's gradient to them, set keep_gradients, or pass every "
                 "micro-batch in a Batches. If they are not wanted, call zero_grad().");
    }
  } else if (context_.follows_first_gradient) {
    Tensors sums;
    add_each(sums, gradients, 1);
    add_each(sums, accumulated, 1);
    gradients = std::move(sums);
    is_repeatable_ = false;
  } else {
    kept_ = accumulated;
  }
}

}  // namespace cacute::detail
