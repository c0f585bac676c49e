#include "objectives/flat_objective.h"

#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {

at::Tensor FlatObjective::loss(const at::Tensor& x) {
  move_to(x);
  return with_kept_term(loss_.loss(), x);
}

at::Tensor FlatObjective::hessian_product(const at::Tensor& x, const at::Tensor& v) {
  if (!loss_.may_have_second_derivative()) {
    return {};
  }
  move_to(x);
  const std::optional<Tensors> product = loss_.hessian_product(parameters_.split(v));
  return product ? parameters_.join(*product) : at::Tensor();
}

void FlatObjective::move_to(const at::Tensor& x) {
  if (!parameters_.holds(x)) {
    loss_.release_graph();
    parameters_.write(x);
  }
}

Evaluation FlatObjective::evaluation(const at::Tensor& x, bool curvature_follows) {
  move_to(x);
  const TensorEvaluation parts = loss_.evaluate(curvature_follows);
  if (!origin_.defined()) {
    origin_ = x;
    if (const Tensors kept = loss_.kept_gradients(); !kept.empty()) {
      kept_gradient_ = parameters_.join(kept);
    }
  }
  const at::Tensor gradient = parameters_.join(parts.gradients);
  return {with_kept_term(parts.loss, x),
          kept_gradient_.defined() ? gradient + kept_gradient_ : gradient};
}

at::Tensor FlatObjective::with_kept_term(const at::Tensor& loss, const at::Tensor& x) const {
  return kept_gradient_.defined()
             ? (loss + detail::dot(kept_gradient_, x - origin_)).to(loss.scalar_type())
             : loss;
}

}  // namespace cacute::detail
