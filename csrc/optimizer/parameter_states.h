#pragma once

#include <cacute/parameter_state.h>
#include <torch/optim/optimizer.h>

namespace cacute::detail {

/// The states of the parameters, kept in `torch::optim::Optimizer::state` as LibTorch's own are.
class ParameterStates {
 public:
  explicit ParameterStates(torch::optim::Optimizer& optimizer) : optimizer_(optimizer) {}

  /// Empty if the parameter has none, or has changed its shape since.
  static ParameterState of(const torch::optim::Optimizer& optimizer, const at::Tensor& parameter);
  ParameterState of(const at::Tensor& parameter) const { return of(optimizer_, parameter); }

  void set(const at::Tensor& parameter, ParameterState state);
  /// Frees the states of parameters that no longer exist.
  void drop_orphans();

 private:
  torch::optim::Optimizer& optimizer_;
};

inline bool is_empty(const ParameterState& state) {
  return state.numbers.empty() && state.tensors.empty();
}

}  // namespace cacute::detail
