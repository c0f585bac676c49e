#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <optional>
#include <string>

#include "gradients/gradient_graph.h"
#include "gradients/graph_survey.h"
#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// Takes the derivatives of a loss that a closure returned, and finds out if it has no second.
class Differentiator {
 public:
  /// `has_second_derivative` lasts from step to step, and is cleared with one warning.
  Differentiator(ParameterVector& parameters, const char* method, bool& has_second_derivative)
      : parameters_(parameters), method_(method), has_second_derivative_(has_second_derivative) {}

  /// The leaves' `.grad()` must be empty, and is again afterwards.
  Tensors gradients_of(const at::Tensor& loss, bool keep_graph);

  bool has_graph() const { return graph_.has_value(); }
  /// Hands the graph that was kept to `use`. False if there is none, or no second derivative.
  bool differentiate_again(const std::function<void(const GradientGraph&)>& use);
  void release_graph() { graph_.reset(); }

 private:
  struct Derivative {
    Tensors gradients;
    /// Whether a custom function ran a backward pass of its own.
    bool is_reentrant = false;
  };

  Derivative derivative(const at::Tensor& loss, const GraphSurvey& survey, bool keep_graph) const;
  Tensors derivative_with_graph(const at::Tensor& loss, const GraphSurvey& survey);
  void fall_back(const std::string& reason);

  ParameterVector& parameters_;
  const char* method_;
  bool& has_second_derivative_;
  std::optional<GradientGraph> graph_;
};

}  // namespace cacute::detail
