#include "problems/link.h"

#include <ATen/ATen.h>

#include "core/algebra.h"

namespace cacute::problems {

at::Tensor LinkExpansion::curvature(const at::Tensor& change) const {
  return detail::dot(change.reshape({-1}), hessian_product(change).reshape({-1}));
}

at::Tensor Link::loss_along(const at::Tensor& scores, const at::Tensor& change, double t) const {
  return loss(change.defined() ? scores.add(change, -t) : scores);
}

}  // namespace cacute::problems
