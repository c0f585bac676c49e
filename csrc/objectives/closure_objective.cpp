#include "objectives/closure_objective.h"

#include <ATen/ATen.h>
#include <ATen/autocast_mode.h>
#include <fmt/ranges.h>
#include <torch/csrc/autograd/autograd.h>

#include <algorithm>
#include <atomic>

#include "base/errors.h"

namespace cacute::detail {
namespace {

std::atomic<ExceptionFilter> pass_through_filter{nullptr};

bool passes_through(const std::exception& error) {
  const ExceptionFilter filter = pass_through_filter.load();
  return filter != nullptr && filter(error);
}

/// The weighted mean of one tensor for each term.
class WeightedMean {
 public:
  explicit WeightedMean(const std::vector<Batches::Term>& terms) {
    for (const Batches::Term& term : terms) {
      total_weight_ += term.weight;
    }
  }

  void add(const Batches::Term& term, const at::Tensor& value) {
    const double share = term.weight / total_weight_;
    if (mean_.defined()) {
      mean_.add_(value, share);
    } else {
      mean_ = share == 1 ? value : value * share;
    }
  }

  const at::Tensor& value() const { return mean_; }

 private:
  double total_weight_ = 0;
  at::Tensor mean_;
};

void check_loss(const at::Tensor& loss, const char* method) {
  if (!loss.defined()) {
    refuse("{}: the closure returned an undefined tensor; it must return the loss", method);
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

}  // namespace

void set_pass_through_filter(ExceptionFilter filter) {
  pass_through_filter = filter;
}

Evaluation ClosureObjective::evaluate(const at::Tensor& x) {
  return mean_evaluation(x, /*keep_graph=*/false);
}

Evaluation ClosureObjective::evaluate_for_curvature(const at::Tensor& x) {
  const bool one_graph_serves_both =
      batches_.terms().size() == 1 && &batches_.curvature_terms() == &batches_.terms();
  return mean_evaluation(x, one_graph_serves_both);
}

at::Tensor ClosureObjective::loss(const at::Tensor& x) {
  begin_pass(x);
  WeightedMean mean(batches_.terms());
  for (const Batches::Term& term : batches_.terms()) {
    const at::Tensor loss = call(term.closure, context_.grad_in_trials || calls_backward_);
    mean.add(term, loss.detach().to(x.device()).reshape({}));
    context_.parameters.take_gradients();
  }
  return mean.value();
}

at::Tensor ClosureObjective::hessian_product(const at::Tensor& x, const at::Tensor& v) {
  if (!can_differentiate_twice()) {
    return {};
  }
  if (graph_ && context_.parameters.holds(x)) {
    return product_from_graph(v);
  }
  begin_pass(x);
  const std::vector<Batches::Term>& terms = batches_.curvature_terms();
  WeightedMean mean(terms);
  for (const Batches::Term& term : terms) {
    differentiate(term.closure, /*keep_graph=*/true);
    const at::Tensor product = graph_ ? product_from_graph(v) : at::Tensor();
    if (!product.defined()) {
      return {};
    }
    mean.add(term, product);
    if (terms.size() > 1) {
      graph_.reset();
    }
  }
  return mean.value();
}

void ClosureObjective::begin_pass(const at::Tensor& x) {
  graph_.reset();
  context_.parameters.write(x);
  context_.replay.rewind();
}

at::Tensor ClosureObjective::call(const Batches::Closure& closure, bool grad_mode) const {
  // Autocast keeps low-precision copies of the weights, which go stale when the parameters move.
  at::autocast::clear_cache();
  const c10::impl::ForceDispatchKeyGuard keys(context_.caller_keys);
  const at::AutoGradMode mode(grad_mode);
  at::Tensor loss = closure();
  check_loss(loss, context_.method);
  return loss;
}

Evaluation ClosureObjective::mean_evaluation(const at::Tensor& x, bool keep_graph) {
  begin_pass(x);
  WeightedMean loss(batches_.terms());
  WeightedMean gradient(batches_.terms());
  for (const Batches::Term& term : batches_.terms()) {
    const Evaluation part = differentiate(term.closure, keep_graph);
    loss.add(term, part.loss.to(x.device()).reshape({}));
    gradient.add(term, part.gradient);
  }
  return {loss.value(), gradient.value()};
}

Evaluation ClosureObjective::differentiate(const Batches::Closure& closure, bool keep_graph) {
  const ParameterVector& parameters = context_.parameters;
  const at::Tensor loss = call(closure, /*grad_mode=*/true);
  std::vector<at::Tensor> gradients = parameters.take_gradients();
  if (std::any_of(gradients.begin(), gradients.end(), std::mem_fn(&at::Tensor::defined))) {
    calls_backward_ = true;
  } else if (!parameters.leaves().empty()) {
    if (!loss.requires_grad()) {
      refuse(
          "{}: the closure returned a detached loss, which does not require grad; return the "
          "loss without detach(), item() or a no-grad guard",
          context_.method);
    }
    if (!std::exchange(context_.traits.searched_loss, true)) {
      context_.traits.needs_backward = find_node({loss}, "CheckpointFunction").has_value();
    }
    gradients = keep_graph && can_differentiate_twice() ? derivative_with_graph(loss)
                                                        : first_derivative(loss);
  }
  // The closure may hand back the same tensor each time.
  return {loss.detach().clone(), parameters.join(gradients)};
}

std::vector<at::Tensor> ClosureObjective::first_derivative(const at::Tensor& loss) const {
  if (context_.traits.needs_backward) {
    torch::autograd::backward({loss});
    return context_.parameters.take_gradients();
  }
  return torch::autograd::grad({loss}, context_.parameters.leaves(), {}, /*retain_graph=*/false,
                               /*create_graph=*/false, /*allow_unused=*/true);
}

std::vector<at::Tensor> ClosureObjective::derivative_with_graph(const at::Tensor& loss) {
  if (context_.traits.needs_backward) {
    fall_back("reentrant checkpointing");
    return first_derivative(loss);
  }
  std::vector<at::Tensor> gradients;
  try {
    gradients = torch::autograd::grad({loss}, context_.parameters.leaves(), {},
                                      /*retain_graph=*/true, /*create_graph=*/true,
                                      /*allow_unused=*/true);
  } catch (const std::exception& error) {
    if (passes_through(error)) {
      throw;
    }
    // If the first derivative fails too, that error is the one to report, and nothing is learned.
    gradients = first_derivative(loss);
    fall_back(headline(error));
    return gradients;
  }
  graph_.emplace(gradients);
  std::optional<std::string> culprit;
  if (!std::exchange(context_.traits.searched_gradient, true)) {
    // These can lose their second derivative with no error: a graph from torch.compile, and a
    // once-differentiable function, whose error node autograd never reaches.
    culprit = find_node({loss}, "CompiledFunction");
    if (!culprit && find_node(gradients, "autograd::Error")) {
      culprit = find_custom_function(loss);
    }
  }
  if (!culprit && graph_->is_constant()) {
    culprit = find_custom_function(loss);
  }
  if (culprit) {
    fall_back(*culprit);
  }
  return gradients;
}

at::Tensor ClosureObjective::product_from_graph(const at::Tensor& v) {
  try {
    return graph_->hessian_product(context_.parameters, v);
  } catch (const std::exception& error) {
    if (passes_through(error)) {
      throw;
    }
    fall_back(headline(error));
    return {};
  }
}

bool ClosureObjective::can_differentiate_twice() const {
  return context_.traits.has_second_derivative && !calls_backward_;
}

void ClosureObjective::fall_back(const std::string& reason) {
  graph_.reset();
  context_.traits.has_second_derivative = false;
  TORCH_WARN(context_.method, ": the loss has no second derivative (", reason,
             "), so the curvature comes from a difference of gradients from here on");
}

}  // namespace cacute::detail
