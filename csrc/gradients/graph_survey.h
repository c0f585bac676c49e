#pragma once

// What an autograd graph shows without being run.

#include <ATen/core/Tensor.h>

#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "libtorch/graph_internals.h"
#include "vectors/parameter_vector.h"

namespace cacute::detail {

struct GraphSurvey {
  /// The name of the first custom function.
  std::optional<std::string> custom_function;
  std::vector<Node*> custom_nodes;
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

/// Notices a custom function whose backward records no graph though it is asked to, as an opaque
/// kernel does. The surveyed graph must outlive it.
class OpaqueBackwardWatch {
 public:
  explicit OpaqueBackwardWatch(const GraphSurvey& survey);
  OpaqueBackwardWatch(const OpaqueBackwardWatch&) = delete;
  OpaqueBackwardWatch& operator=(const OpaqueBackwardWatch&) = delete;
  ~OpaqueBackwardWatch();

  /// The name of one that has run so.
  const std::optional<std::string>& found() const { return found_; }

 private:
  std::vector<HookRemover> removers_;
  /// Each device has a thread of its own.
  std::mutex mutex_;
  std::optional<std::string> found_;
};

/// `GraphSurvey::epsilon` for the graph that this thread is running a backward pass of.
double epsilon_of_running_graph();

}  // namespace cacute::detail
