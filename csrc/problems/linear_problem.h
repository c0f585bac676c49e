#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <memory>
#include <vector>

#include "problems/links/link.h"
#include "problems/matrices/design.h"

namespace cacute::problems {

/// f(x) = link(Ax) + (l2 / 2)‖x‖². With several outputs, x holds a row of weights for each feature.
struct LinearProblem {
  std::shared_ptr<const Design> design;
  std::shared_ptr<const Link> link;
  double l2 = 0;
  /// x⁰, whose dtype and device are the problem's.
  at::Tensor start;

  /// x in the shape that the design multiplies.
  at::Tensor weights(const at::Tensor& x) const;
  /// Differentiable twice.
  at::Tensor loss(const at::Tensor& x) const;
  /// H, such that the Hessian is 2H-Lipschitz.
  double cubic_coefficient() const;
  /// The same problem on a mini-batch.
  LinearProblem select(const std::vector<std::int64_t>& row_numbers) const;
};

/// The paper's log-sum-exp instance, with 500 terms and 200 variables. Its minimiser is 0.
LinearProblem log_sum_exp_problem(double rho, std::uint64_t seed, const at::TensorOptions& options);

}  // namespace cacute::problems
