#pragma once

// What an autograd graph shows without being run.

#include <ATen/core/Tensor.h>

#include <optional>
#include <string>

#include "vectors/parameter_vector.h"

namespace cacute::detail {

struct GraphSurvey {
  /// The name of the first custom function.
  std::optional<std::string> custom_function;
  /// The name of the first that `torch.compile` made.
  std::optional<std::string> compiled_function;
  bool has_reentrant_checkpoint = false;
  /// Every leaf that the graph reaches, if it has a custom function.
  Tensors leaves;
  /// The rounding of the narrowest dtype.
  double epsilon = 0;
};

GraphSurvey survey_graph(const at::Tensor& output);

/// Whether a once-differentiable function left its error node behind these gradients.
bool has_error_node(const Tensors& gradients);

/// `GraphSurvey::epsilon` for the graph that this thread is running a backward pass of.
double epsilon_of_running_graph();

}  // namespace cacute::detail
