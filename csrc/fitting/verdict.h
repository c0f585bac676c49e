#pragma once

#include "fitting/scalar_loss.h"
#include "least_squares/fit_state.h"

namespace cacute::detail {

/// Whether x is a minimum within the bounds. A small gradient proves nothing where the parameters'
/// scales differ, so this asks what a Newton step would gain. The reason is `SmallDecrease`,
/// `Stuck` or `Saddle`.
Ending verdict_at(ScalarLoss& loss, const at::Tensor& x, const Limits& limits, double ftol,
                  double first_loss);

}  // namespace cacute::detail
