#include <cacute/methods/cacubfgs.h>

#include "base/errors.h"
#include "methods/quasi_newton/broyden_matrix.h"
#include "methods/quasi_newton/iterations.h"

namespace cacute {

void CaCuBFGSOptions::check_for(std::int64_t parameters) const {
  if (parameters > max_parameters()) {
    const auto size = static_cast<double>(parameters);
    detail::refuse(
        "CaCuBFGS: {} parameters need {:.3g} GB of memory for the dense matrix, and "
        "max_parameters is {}. Use CaCuLBFGS, or raise max_parameters",
        parameters, size * size * sizeof(double) / 1e9, max_parameters());
  }
}

detail::Opening CaCuBFGS::opening(const detail::FullBatchStep& step) const {
  return quasi_newton_opening(step, step.state().tensor(detail::BroydenMatrix::kName).defined());
}

detail::Move CaCuBFGS::advance(detail::FullBatchStep& step) const {
  detail::BroydenMatrix matrix(step.state(), step.objective().learning_rates());
  detail::Move move = iterate(step, matrix, options());
  if (move.moved()) {
    matrix.commit();
  }
  return move;
}

}  // namespace cacute
