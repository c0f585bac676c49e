#include <cacute/batches.h>

#include <cmath>
#include <utility>

#include "base/errors.h"

namespace cacute {

Batches& Batches::add(Closure closure, double weight) {
  if (!closure) {
    detail::refuse("Batches: the closure is empty");
  }
  if (!(weight > 0) || std::isinf(weight)) {
    detail::refuse("Batches: weight must be in (0, inf), got {}", weight);
  }
  terms_.push_back({std::move(closure), weight});
  return *this;
}

Batches& Batches::curvature_from(Closure closure) {
  curvature_terms_ = Batches().add(std::move(closure)).terms_;
  return *this;
}

}  // namespace cacute
