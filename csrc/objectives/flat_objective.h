#pragma once

#include <cacute/objective.h>

#include "objectives/tensor_loss.h"

namespace cacute::detail {

/// An `AutogradLoss` as an `Objective`: it writes each x into the parameters, and joins the
/// answers.
class FlatObjective : public Objective {
 public:
  FlatObjective(AutogradLoss& loss, ParameterVector& parameters)
      : loss_(loss), parameters_(parameters) {}

  Evaluation evaluate(const at::Tensor& x) override { return evaluation(x, false); }
  Evaluation evaluate_for_curvature(const at::Tensor& x) override { return evaluation(x, true); }
  at::Tensor loss(const at::Tensor& x) override;
  at::Tensor hessian_product(const at::Tensor& x, const at::Tensor& v) override;

 private:
  void move_to(const at::Tensor& x);
  Evaluation evaluation(const at::Tensor& x, bool curvature_follows);
  at::Tensor with_kept_term(const at::Tensor& loss, const at::Tensor& x) const;

  AutogradLoss& loss_;
  ParameterVector& parameters_;
  /// A gradient that was kept adds ⟨it, x − origin⟩, so that the loss and its gradient agree.
  at::Tensor origin_;
  at::Tensor kept_gradient_;
};

}  // namespace cacute::detail
