#pragma once

// The second-order steps that casual methods share with their counterparts.

#include "drivers/full_batch_step.h"
#include "newton/newton_system.h"

namespace cacute::detail {

/// The system that the method's `NewtonOptions` ask for. The point must outlive it.
std::unique_ptr<NewtonSystem> newton_system(RegularizedObjective& objective, const Point& point,
                                            const OptionSet& options);

/// The shift λ = √(H‖g‖) of `newton(H)`.
double newton_shift(const Point& origin, double cubic_coefficient);

/// Takes a solved step without testing it.
Move take_newton_step(FullBatchStep& step, const Point& origin, const NewtonDirection& solved,
                      double cubic_coefficient);

/// `crn(H)`: the minimiser of the cubic model with the whole Hessian.
Move cubic_newton_step(FullBatchStep& step, const Point& origin, double cubic_coefficient,
                       const OptionSet& options);

/// `newton(H)` from the start of the step.
Move regularised_newton_step(FullBatchStep& step, double cubic_coefficient,
                             const OptionSet& options);

/// Judges the end of `newton(H)`, given its direction and shift, and tells the loss there.
using NewtonTest =
    std::function<TrialResult(const NewtonDirection&, const at::Tensor& end, double& loss)>;

/// Doubles H from `first` until `newton(H)` passes the test, with one Hessian, and stores that H.
Move searched_newton_step(FullBatchStep& step, double first, const OptionSet& options,
                          const NewtonTest& test);

}  // namespace cacute::detail
