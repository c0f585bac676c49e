#pragma once

#include <cacute/objective.h>

#include <vector>

#include "objectives/gradient_graph.h"
#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// Answers from the graph that the user's `backward` with `create_graph` left in `.grad()`.
/// It knows one point only, and not the loss there.
class BackwardObjective : public Objective {
 public:
  BackwardObjective(const ParameterVector& parameters, std::vector<at::Tensor> gradients,
                    const char* method)
      : parameters_(parameters), graph_(std::move(gradients)), method_(method) {}

  Evaluation evaluate(const at::Tensor& x) override;
  at::Tensor hessian_product(const at::Tensor& x, const at::Tensor& v) override;

 private:
  const ParameterVector& parameters_;
  GradientGraph graph_;
  const char* method_;
};

}  // namespace cacute::detail
