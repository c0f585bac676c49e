#include "fitting/new_starts.h"

#include <cmath>

#include "least_squares/levenberg_marquardt.h"
#include "libtorch/operators.h"
#include "optimality/surroundings.h"

namespace cacute::detail {

at::Tensor with_linear_parameters_fitted(SumOfSquares& problem, const at::Tensor& x) {
  const Fits all = all_fits(x.size(0));
  const Limits& limits = problem.limits();
  const at::Tensor here = problem.values(x);
  at::Tensor steps = sizes_of(x) / 4;
  if (limits.exist()) {
    const at::Tensor above = limits.upper - x;
    const at::Tensor below = x - limits.lower;
    steps =
        at::minimum(steps, at::maximum(above, below) / 2).copysign((above - below).nan_to_num());
  }
  const at::Tensor is_linear = at::zeros_like(x);
  for (std::int64_t j = 0; j < x.size(1); ++j) {
    const auto change_after = [&](double count) {
      const at::Tensor point = x.clone();
      point.select(1, j).add_(steps.select(1, j), count);
      return problem.try_at(problem.recorder().function().rounded(limits.project(point)), x, all,
                            /*may_be_accepted=*/false) -
             here;
    };
    const at::Tensor change = change_after(1);
    const at::Tensor bend = change_after(2) - 2 * change;
    is_linear.select(1, j).copy_(
        bend.norm(2, 1).lt(change.norm(2, 1) * std::cbrt(problem.recorder().epsilon())));
  }
  Criteria criteria;
  criteria.max_iterations = 3;
  LevenbergMarquardt solver(problem, criteria, x, {{}, /*damping=*/1e-8, is_linear, {}});
  while (!solver.running().empty()) {
    solver.round();
  }
  return solver.x();
}

at::Tensor mirrored(const at::Tensor& x, const at::Tensor& start,
                    const std::vector<std::int64_t>& entries) {
  const at::Tensor index = as_index(entries, x);
  // A start that is as far out itself has no size to offer.
  const at::Tensor sizes = sizes_of(start).masked_fill_((x / start).abs().log10().abs().lt(1), 1);
  return x.index_copy(0, index, sizes.copysign(-x).index_select(0, index));
}

}  // namespace cacute::detail
