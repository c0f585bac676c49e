#pragma once

#include <cacute/parameter_state.h>
#include <torch/optim/optimizer.h>

#include "tensors/parameter_views.h"

namespace cacute::detail {

/// Where the parameters' states lie between steps. There they have names, and users may edit them.
class ParameterStates {
 public:
  virtual ~ParameterStates() = default;

  /// What is stored for the view's parameter, unchecked. A step asks once for each view.
  virtual FieldValues draft_for(const ParameterView& view, const StateLayout& layout) = 0;
  /// Stores the states of a step that has moved.
  virtual void keep(const ParameterViews& views, const StateLayout& layout) = 0;
};

/// In `torch::optim::Optimizer::state`, as those of LibTorch's own optimizers are.
class HeldStates : public ParameterStates {
 public:
  explicit HeldStates(torch::optim::Optimizer& optimizer) : optimizer_(optimizer) {}

  /// Empty if the parameter has none.
  static ParameterState of(const torch::optim::Optimizer& optimizer, const at::Tensor& parameter);
  void set(const at::Tensor& parameter, ParameterState state);

  FieldValues draft_for(const ParameterView& view, const StateLayout& layout) override;
  /// Also frees the states of parameters that no longer exist.
  void keep(const ParameterViews& views, const StateLayout& layout) override;

 private:
  torch::optim::Optimizer& optimizer_;
};

/// A state that counts as none, and has every name that a step gives this part of a parameter.
ParameterState blank_state(const StateLayout& layout, const OptionSet& options,
                           const at::Tensor& part, at::IntArrayRef whole_shape);

inline bool is_empty(const ParameterState& state) {
  return state.numbers.empty() && state.tensors.empty();
}

}  // namespace cacute::detail
