#pragma once

#include <cacute/optimizer.h>
#include <torch/optim/adamw.h>

namespace cacute {

/// Lets AdamW go on with the run of a CaCuSOAP, CaCuAdamW or CaCuAdam. It gets the moments, the
/// options, and for each group a rate near the last step's. It must have the same groups of the
/// same shapes. Otherwise this throws, and changes nothing. Under `averaging`, call `eval` first.
void hand_over(const Optimizer& from, torch::optim::AdamW& to);

}  // namespace cacute
