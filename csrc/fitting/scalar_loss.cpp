#include "fitting/scalar_loss.h"

#include <ATen/core/grad_mode.h>
#include <fmt/ranges.h>
#include <torch/csrc/autograd/autograd.h>

#include <cmath>

#include "base/errors.h"
#include "gradients/failures.h"
#include "jacobians/derivative_check.h"
#include "jacobians/linearizer.h"
#include "libtorch/operators.h"
#include "optimality/optimality_check.h"
#include "vectors/algebra.h"

namespace cacute::detail {

class ScalarLoss::Gradients : public ResidualFunction {
 public:
  explicit Gradients(ScalarLoss& owner) : owner_(owner) {}

  Call call(const at::Tensor& x, bool needs_graph) override {
    return owner_.gradient_at(x, needs_graph);
  }
  bool has_jacobian() const override { return false; }
  at::Tensor jacobian(const at::Tensor& /*x*/) override { return {}; }
  at::Tensor rounded(const at::Tensor& x) const override {
    return owner_.losses_.function().rounded(x);
  }
  double epsilon() const override { return owner_.epsilon(); }
  const char* caller() const override { return "minimize"; }

 private:
  ScalarLoss& owner_;
};

ScalarLoss::ScalarLoss(const StartForm& form, const FitFunction& loss, const FitFunction& gradient,
                       Limits limits)
    : function_(std::make_shared<UserFunction>(
          form, [this, loss](const at::Tensor& x, const Tensors&) { return checked_call(loss, x); },
          without_args(gradient))),
      losses_(function_, limits),
      gradients_(std::make_shared<Gradients>(*this), std::move(limits)) {}

at::Tensor ScalarLoss::checked_call(const FitFunction& loss, const at::Tensor& x) {
  if (calls_ >= budget_) {
    throw BudgetSpent();
  }
  at::Tensor value = loss(x);
  ++calls_;
  if (!value.defined() || value.numel() != 1 || !value.is_floating_point()) {
    refuse(
        "minimize: the function must return one real floating-point number, got {}. For residuals, "
        "use least_squares",
        value.defined() ? fmt::format("{} of shape [{}]", c10::toString(value.scalar_type()),
                                      fmt::join(value.sizes(), ", "))
                        : "None");
  }
  has_seen_minus_infinity_ |= read(value.detach().reshape({})) == -Range::kInfinity;
  return value;
}

const at::Tensor& ScalarLoss::row_of(const at::Tensor& x) {
  if (!last_x_.defined() || !(x.is_same(last_x_) || at::equal(x, last_x_))) {
    last_x_ = x.clone();
    last_row_ = last_x_.to(accumulator_type(x.device())).unsqueeze(0);
    last_answer_.reset();
  }
  return last_row_;
}

at::Tensor ScalarLoss::differences_at(const at::Tensor& row) {
  FiniteDifferences probes(losses_, row, losses_.at(row, /*needs_graph=*/false).residuals());
  return probes.columns(all_fits(row.size(1))).columns.view({1, -1});
}

Call ScalarLoss::gradient_at(const at::Tensor& row, bool needs_graph) {
  ResidualFunction& function = losses_.function();
  if (function.has_jacobian() && !has_wrong_gradient_) {
    const at::Tensor given = function.jacobian(row);
    if (!given.defined() || real_size(given) != row.numel()) {
      refuse("minimize: the gradient must have the {} entries of x, got {}", row.numel(),
             given.defined() ? real_size(given) : 0);
    }
    return {dense_and_real(given), {}, {}};
  }
  Recording& recording = losses_.at(row, !is_by_differences_);
  is_by_differences_ = is_by_differences_ || !recording.has_graph();
  if (is_by_differences_) {
    gradients_.note_epsilon(std::pow(epsilon(), 2.0 / 3));
    return {differences_at(row), {}, {}};
  }
  losses_.note_epsilon(recording.survey().epsilon);
  Call call = recording.call();
  // A custom function may lose its second derivative with no error.
  if (needs_graph && has_second_derivative_ && !recording.survey().custom_function) {
    const at::AutoGradMode with_graph(true);
    const at::Tensor gradient = torch::autograd::grad({call.output}, call.leaves, {}, true, true,
                                                      /*allow_unused=*/true)[0];
    if (gradient.defined() && gradient.layout() == at::kStrided) {
      call.output = gradient.is_complex() ? at::view_as_real(gradient.resolve_conj()) : gradient;
      return call;
    }
  }
  call.output = recording.pull(at::ones_like(recording.residuals()), /*keep_graph=*/false);
  losses_.forget();
  return call;
}

at::Tensor ScalarLoss::loss(const at::Tensor& x) {
  const at::Tensor row = row_of(x);
  if (last_answer_) {
    return last_answer_->loss;
  }
  const Call& call =
      losses_.at(row, !is_by_differences_ && !losses_.function().has_jacobian()).call();
  return call.output.detach().reshape({}).to(x.device(), call.output.scalar_type(), false, true);
}

Evaluation ScalarLoss::evaluate(const at::Tensor& x) {
  const at::Tensor value = loss(x);
  if (!last_answer_) {
    at::Tensor gradient = gradient_at(last_row_, false).output;
    // A formula gives NaN where it multiplies 0 by an infinite slope, as a norm's does at 0.
    if (x.numel() <= kMostExaminedParameters && std::isnan(read(gradient.sum())) &&
        std::isfinite(read(value))) {
      gradient = differences_at(last_row_);
    }
    last_answer_ = {value, gradient.to(x.options()).reshape({-1})};
  }
  return {value, last_answer_->gradient.clone()};
}

at::Tensor ScalarLoss::hessian_product(const at::Tensor& x, const at::Tensor& v) {
  const at::Tensor row = row_of(x);
  const at::Tensor direction = v.to(row.options()).unsqueeze(0);
  try {
    if (Recording* gradient = has_second_derivative_ ? &gradients_.at(row, true) : nullptr;
        gradient != nullptr && gradient->has_graph()) {
      return gradient->pull(direction, /*keep_graph=*/true)[0].to(v.options());
    }
  } catch (const std::exception& error) {
    if (!may_be_caused_by(error, Cause::MissingDerivative)) {
      throw;
    }
  }
  has_second_derivative_ = false;
  const at::Tensor gradient = evaluate(x).gradient.to(row.options()).unsqueeze(0);
  return FiniteDifferences(gradients_, row, gradient).times(direction)[0].to(v.options());
}

double ScalarLoss::try_at(const at::Tensor& x, const at::Tensor& origin) {
  const auto as_row = [](const at::Tensor& point) {
    return point.to(accumulator_type(point.device())).unsqueeze(0);
  };
  return read(losses_.try_at(as_row(x), as_row(origin), /*needs_graph=*/false));
}

Jacobian ScalarLoss::hessian_within(const at::Tensor& x, std::int64_t most_entries) {
  if (x.numel() * x.numel() > most_entries) {
    return {};
  }
  // These find out which derivatives there are.
  evaluate(x);
  const at::Tensor row = row_of(x);
  if (is_by_differences_) {
    return FiniteDifferences(losses_, row, losses_.at(row, false).residuals()).hessian();
  }
  hessian_product(x, at::ones_like(x));
  Routes routes;
  routes.prefers_matrix = true;
  routes.has_derivative = has_second_derivative_;
  routes.missing = x.numel();
  routes.obstacle.emplace();
  const Jacobian jacobian = Linearizer(gradients_, routes, {most_entries, false}).at(row);
  return Jacobian::of_matrix((jacobian.columns + jacobian.columns.mT()) / 2,
                             jacobian.precisions()[0]);
}

void ScalarLoss::forget_steps() {
  if (is_by_differences_) {
    losses_.forget_steps();
    last_answer_.reset();
  }
}

// At a minimum, a gradient of the wrong size is 0 too, so the check is made beside x.
bool ScalarLoss::replaces_gradient(const at::Tensor& x) {
  // Each gradient by differences takes two calls for each parameter.
  constexpr std::int64_t kMostForDifferences = 2000;
  if (is_by_differences_) {
    return false;
  }
  const at::Tensor nearby = point_beside(losses_, row_of(x));
  const at::Tensor value = losses_.try_at(nearby, last_row_, !losses_.function().has_jacobian());
  if (!std::isfinite(read(value))) {
    return false;
  }
  const at::Tensor gradient =
      gradient_at(nearby, false).output.to(nearby.options()).reshape({1, -1, 1});
  if (is_by_differences_ ||
      !disagrees_with_function(losses_, nearby, value, Jacobian::of_matrix(gradient, epsilon()))) {
    return false;
  }
  if (x.numel() > kMostForDifferences) {
    refuse(
        "minimize: the gradient does not agree with how the function changes, and {} parameters "
        "are too many for differences. {}",
        x.numel(),
        losses_.function().has_jacobian() ? "Mend jac"
                                          : "Look for a detach, an item or a call outside torch");
  }
  has_wrong_gradient_ = is_by_differences_ = true;
  has_second_derivative_ = false;
  last_answer_.reset();
  return true;
}

}  // namespace cacute::detail
