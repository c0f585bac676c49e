#include "objectives/objective_loss.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <memory>
#include <utility>

#include "base/errors.h"
#include "libtorch/compat.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// A mean over ranks has zeros for a parameter that no rank used.
void drop_zero_gradients(const ParameterVector& parameters, const at::Tensor& gradient,
                         Tensors& pieces) {
  Tensors stretches;
  for (const ParameterVector::Segment& segment : parameters.segments()) {
    stretches.push_back(gradient.narrow(0, segment.offset, segment.size));
  }
  // If there is no other gradient, the run has converged.
  if (stretches.size() < 2) {
    return;
  }
  const std::vector<double> norms =
      to_doubles(at::stack(norm_each(stretches, accumulator_type(gradient.device()))));
  if (std::all_of(norms.begin(), norms.end(), [](double norm) { return norm == 0; })) {
    return;
  }
  for (std::size_t i = 0; i < norms.size(); ++i) {
    if (norms[i] == 0) {
      pieces[parameters.segments()[i].leaf].reset();
    }
  }
}

}  // namespace

TensorEvaluation ObjectiveLoss::evaluate(bool curvature_follows) {
  x_ = parameters_.read();
  const Evaluation whole =
      curvature_follows ? objective_.evaluate_for_curvature(x_) : objective_.evaluate(x_);
  Tensors gradients = parameters_.for_owners(
      parameters_.split(checked(whole.gradient, "gradient", x_.sizes(), x_)));
  if (local_ != nullptr) {
    drop_zero_gradients(parameters_, whole.gradient, gradients);
  }
  return {whole.loss, std::move(gradients)};
}

at::Tensor ObjectiveLoss::curvature_along(const Tensors& v) {
  const at::Tensor direction = parameters_.join(parameters_.for_owners(v));
  // As for the full-batch methods, rays are for float64.
  if (parameters_.epsilon() == epsilon(at::kDouble)) {
    if (const std::unique_ptr<Ray> ray = objective_.ray(x_, direction)) {
      return ray->curvature();
    }
  }
  const at::Tensor product = objective_.hessian_product(x_, direction);
  has_product_ = product.defined();
  return product.defined()
             ? detail::dot(direction, checked(product, "Hessian product", x_.sizes(), x_))
             : product;
}

void ObjectiveLoss::release_graph() {
  if (local_ != nullptr) {
    local_->release_graph();
  }
}

bool ObjectiveLoss::is_repeatable() const {
  // All ranks must evaluate equally often, and only some may have accumulated or clipped. A closure
  // that clips calls `backward`, which leaves no second derivative.
  return local_ == nullptr || (!may_accumulate_ && has_product_);
}

at::Tensor checked(const at::Tensor& answer, const char* name, at::IntArrayRef shape,
                   const at::Tensor& x) {
  if (!answer.defined() || answer.sizes() != shape || answer.device() != x.device()) {
    refuse("cacute: the objective's {} must have shape [{}] on {}, got {}", name,
           fmt::join(shape, ", "), x.device().str(),
           answer.defined()
               ? fmt::format("[{}] on {}", fmt::join(answer.sizes(), ", "), answer.device().str())
               : "an undefined tensor");
  }
  return answer.to(x.scalar_type());
}

}  // namespace cacute::detail
