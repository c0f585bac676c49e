#pragma once

#include <torch/nn/module.h>

#include <functional>

namespace cacute {

/// Takes the statistics of a model's BatchNorm layers again, as `update_bn` does in Python. Call it
/// after `Optimizer::eval`, since they were gathered at other weights.
///
///     cacute::refresh_batch_norm(*model, [&] { model->forward(x); });
///
/// \param model Holds the layers.
/// \param forward_passes Runs the model on some dozens of training batches. If it throws, the
///   statistics are as before.
void refresh_batch_norm(torch::nn::Module& model, const std::function<void()>& forward_passes);

}  // namespace cacute
