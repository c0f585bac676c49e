#include <cacute/utils/batch_norm.h>

#include <c10/util/ScopeExit.h>
#include <torch/nn/modules/batchnorm.h>

#include <memory>
#include <vector>

#include "tensors/tensor_lists.h"

namespace cacute {
namespace {

using Undo = std::vector<std::function<void()>>;

/// Makes its statistics the plain mean of the batches to come.
template <typename BatchNorm>
void restart_if(torch::nn::Module& module, Undo& undo) {
  if (auto* layer = module.as<BatchNorm>();
      layer != nullptr && layer->options.track_running_stats()) {
    undo.emplace_back([layer, options = layer->options, was_training = layer->is_training()] {
      layer->options = options;
      layer->train(was_training);
    });
    layer->reset_running_stats();
    layer->options.momentum({});
    layer->train();
  }
}

}  // namespace

void refresh_batch_norm(torch::nn::Module& model, const std::function<void()>& forward_passes) {
  const at::NoGradGuard no_grad;
  const detail::Backup buffers(model.buffers());
  Undo undo;
  const auto at_end = c10::make_scope_exit([&] {
    for (const auto& one : undo) {
      one();
    }
  });
  model.apply([&](torch::nn::Module& module) {
    restart_if<torch::nn::BatchNorm1d>(module, undo);
    restart_if<torch::nn::BatchNorm2d>(module, undo);
    restart_if<torch::nn::BatchNorm3d>(module, undo);
  });
  try {
    if (!undo.empty()) {
      forward_passes();
    }
  } catch (...) {
    buffers.restore();
    throw;
  }
}

}  // namespace cacute
