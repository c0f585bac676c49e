#pragma once

#include <cacute/objective.h>

#include <memory>
#include <optional>

#include "fitting/user_function.h"
#include "jacobians/jacobian.h"
#include "jacobians/recorder.h"

namespace cacute::detail {

/// Ends a step of `minimize`. It is no `std::exception`, which a search would take for the domain's
/// edge.
struct BudgetSpent {};

/// The function of `minimize`, as an objective that remembers its last answer.
class ScalarLoss : public Objective {
 public:
  /// `gradient` may be null.
  ScalarLoss(const StartForm& form, const FitFunction& loss, const FitFunction& gradient,
             Limits limits);
  ScalarLoss(const ScalarLoss&) = delete;
  ScalarLoss& operator=(const ScalarLoss&) = delete;

  Evaluation evaluate(const at::Tensor& x) override;
  at::Tensor loss(const at::Tensor& x) override;
  at::Tensor hessian_product(const at::Tensor& x, const at::Tensor& v) override;

  /// The loss at a probe from `origin`. NaN outside the domain.
  double try_at(const at::Tensor& x, const at::Tensor& origin);
  /// As [1, n, n]. Past the limit it is no matrix.
  Jacobian hessian_within(const at::Tensor& x, std::int64_t most_entries);

  /// Those of differences, which may still be from far away.
  void forget_steps();
  /// Checks the gradient against the function near x. If it is wrong, differences replace it from
  /// now on, and this returns true.
  bool replaces_gradient(const at::Tensor& x);
  const UserFunction& function() const { return *function_; }
  bool has_wrong_gradient() const { return has_wrong_gradient_; }

  /// A call past so many throws `BudgetSpent`.
  void set_budget(std::int64_t calls) { budget_ = calls; }
  std::int64_t calls() const { return calls_; }
  /// The rounding of the loss.
  double epsilon() const { return losses_.epsilon(); }
  bool has_seen_minus_infinity() const { return has_seen_minus_infinity_; }

 private:
  class Gradients;

  at::Tensor checked_call(const FitFunction& loss, const at::Tensor& x);
  /// x as one fit's row. It is the same tensor for as long as x has the same values.
  const at::Tensor& row_of(const at::Tensor& x);
  at::Tensor differences_at(const at::Tensor& row);
  Call gradient_at(const at::Tensor& row, bool needs_graph);

  std::int64_t budget_ = std::numeric_limits<std::int64_t>::max();
  std::int64_t calls_ = 0;
  bool has_seen_minus_infinity_ = false;
  bool has_second_derivative_ = true;
  bool has_wrong_gradient_ = false;
  bool is_by_differences_ = false;
  std::shared_ptr<UserFunction> function_;
  Recorder losses_;
  /// The gradient as a function, whose Jacobian is the Hessian.
  Recorder gradients_;
  at::Tensor last_x_;
  at::Tensor last_row_;
  std::optional<Evaluation> last_answer_;
};

}  // namespace cacute::detail
