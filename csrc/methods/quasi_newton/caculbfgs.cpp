#include <cacute/methods/caculbfgs.h>

#include "methods/quasi_newton/iterations.h"
#include "methods/quasi_newton/lbfgs_memory.h"

namespace cacute {

detail::Opening CaCuLBFGS::opening(const detail::FullBatchStep& step) const {
  return quasi_newton_opening(step, step.state().tensor("pairs").defined());
}

detail::Move CaCuLBFGS::advance(detail::FullBatchStep& step) const {
  detail::LbfgsMemory memory(step.state(), options().history_size(), step.start().x.numel(),
                             step.objective().box().has_bounds());
  return iterate(step, memory, options());
}

}  // namespace cacute
