#pragma once

#include <utility>

#include "gradients/gradient_graph.h"
#include "objectives/tensor_loss.h"

namespace cacute::detail {

/// Answers from what the user's `backward` left in `.grad()`. It knows one point only, the loss
/// there only if it is told, and has curvature only after `create_graph`.
class GivenGradients : public AutogradLoss {
 public:
  GivenGradients(const ParameterVector& parameters, Tensors gradients, const char* method,
                 at::Tensor loss = {})
      : parameters_(parameters),
        graph_(std::move(gradients)),
        method_(method),
        loss_(std::move(loss)) {}

  TensorEvaluation evaluate(bool /*curvature_follows*/) override {
    return {loss_, graph_.gradients()};
  }
  at::Tensor loss() override;
  std::optional<Tensors> hessian_product(const Tensors& v) override;
  at::Tensor curvature_along(const Tensors& v) override;
  bool has_curvature() const override { return !graph_.is_constant(); }

 private:
  const ParameterVector& parameters_;
  GradientGraph graph_;
  const char* method_;
  at::Tensor loss_;
};

}  // namespace cacute::detail
