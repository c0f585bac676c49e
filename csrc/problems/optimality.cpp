#include "problems/optimality.h"

#include <ATen/ATen.h>

#include <cmath>

#include "problems/problem_objective.h"
#include "vectors/algebra.h"
#include "vectors/box.h"

namespace cacute::problems {

// A small gradient proves nothing where the features' scales differ. What a Newton step would gain
// does not depend on them, and conjugate gradients add it up term by term.
bool is_optimum_to_rounding(const LinearProblem& problem, const at::Tensor& x, double lower_bound,
                            double upper_bound, int most_products) {
  const at::NoGradGuard no_grad;
  const auto inner = [](const at::Tensor& a, const at::Tensor& b) {
    return detail::read(detail::dot(a, b));
  };
  const std::unique_ptr<ProblemObjective> objective = closed_form_objective(problem);
  const auto [loss, gradient] = objective->evaluate(x);
  const double epsilon = detail::epsilon(x.scalar_type());
  const double precision = std::pow(epsilon, 0.75);
  // On separable classes the least loss is 0, which has no digits to compare.
  const double tolerance = precision * std::abs(detail::read(loss)) + epsilon;

  const at::Tensor diagonal = objective->hessian_diagonal(x);
  const at::Tensor is_held = detail::held_by_bounds(x, gradient, lower_bound, upper_bound) |
                             (diagonal.eq(0) & gradient.eq(0));
  // A slope with no curvature makes this infinite, and the answer no.
  const at::Tensor preconditioner = diagonal.reciprocal().masked_fill_(is_held, 0);
  at::Tensor residual = gradient;
  at::Tensor direction = preconditioner * residual;
  double size = inner(residual, direction);
  double gain = 0;
  // Damped, the curvature is at least `precision`, so this bounds all that is left to gain.
  const auto is_settled = [&] { return gain + size / (2 * precision) <= tolerance; };
  for (int products = 0; products < most_products && gain <= tolerance && !is_settled();
       ++products) {
    // The damping keeps the gradient's rounding small where the loss is flat, as softmax's is.
    const at::Tensor product =
        objective->hessian_product(x, direction).addcmul_(diagonal, direction, precision);
    const double length = size / inner(direction, product);
    gain += std::abs(length) * size / 2;
    residual = residual - length * product;
    const at::Tensor scaled = preconditioner * residual;
    const double next_size = inner(residual, scaled);
    direction = scaled + (next_size / size) * direction;
    size = next_size;
  }
  return is_settled();
}

}  // namespace cacute::problems
