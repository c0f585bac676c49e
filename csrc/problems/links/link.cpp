#include "problems/links/link.h"

#include <ATen/ATen.h>

#include "vectors/algebra.h"

namespace cacute::problems {

at::Tensor LinkExpansion::curvature(const at::Tensor& change) const {
  return detail::dot(change.reshape({-1}), hessian_product(change).reshape({-1}));
}

at::Tensor LinkExpansion::move_to(const at::Tensor& origin, const at::Tensor& change, double t) {
  if (!scores_.defined()) {
    scores_ = at::empty_like(origin);
  }
  return link_.loss(at::add_out(scores_, origin, change, -t));
}

}  // namespace cacute::problems
