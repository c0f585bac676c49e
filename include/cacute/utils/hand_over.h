#pragma once

#include <cacute/optimizer.h>
#include <torch/optim/adamw.h>

namespace cacute {

/// Lets AdamW go on with a run. It gets the moments, the options, and for each group a rate near
/// the last step's.
///
///     cacute::CaCuAdamW optimizer(model->parameters());
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
///     torch::optim::AdamW adamw(model->parameters());
///     cacute::hand_over(optimizer, adamw);
///
/// \param from A CaCuSOAP, CaCuAdamW or CaCuAdam. Under `averaging`, call its `eval` first.
/// \param to If it has other groups or shapes, this throws, and changes nothing.
void hand_over(const Optimizer& from, torch::optim::AdamW& to);

}  // namespace cacute
