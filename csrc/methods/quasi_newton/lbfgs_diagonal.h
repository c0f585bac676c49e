#pragma once

// A diagonal estimate D of the Hessian, refined by each step s and change of gradient y.

#include <ATen/core/Tensor.h>

namespace cacute::detail {

/// If D is the Hessian, `step_form` and `change_form` both equal `step_dot_change`.
struct SecantForms {
  double step_dot_change = 0;
  /// ⟨s, Ds⟩.
  double step_form = 0;
  /// ⟨y, D⁻¹y⟩.
  double change_form = 0;
  double diagonal_mean = 0;
};

SecantForms secant_forms(const at::Tensor& step, const at::Tensor& change,
                         const at::Tensor& diagonal);

/// The diagonal of the BFGS update of D, after D is scaled to agree with y.
at::Tensor refined_diagonal(const at::Tensor& step, const at::Tensor& change,
                            const at::Tensor& diagonal, const SecantForms& forms);

}  // namespace cacute::detail
