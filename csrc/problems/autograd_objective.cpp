#include <ATen/ATen.h>
#include <torch/csrc/autograd/autograd.h>

#include "problems/problem_objective.h"

namespace cacute::problems {
namespace {

class AutogradObjective : public ProblemObjective {
 public:
  explicit AutogradObjective(LinearProblem problem) : problem_(std::move(problem)) {}

  Evaluation evaluate(const at::Tensor& x) override { return answer(x, /*with_graph=*/false); }
  Evaluation evaluate_for_curvature(const at::Tensor& x) override {
    return answer(x, /*with_graph=*/true);
  }
  at::Tensor loss(const at::Tensor& x) override { return problem_.loss(x); }

  at::Tensor hessian_product(const at::Tensor& x, const at::Tensor& v) override {
    if (!is_same_point(x, x_) || !gradient_.requires_grad()) {
      differentiate(x, /*with_graph=*/true);
    }
    return torch::autograd::grad({gradient_}, {leaf_}, {v}, /*retain_graph=*/true)[0];
  }

 private:
  Evaluation answer(const at::Tensor& x, bool with_graph) {
    if (is_same_point(x, x_) && (gradient_.requires_grad() || !with_graph)) {
      ++repeats_;
      x_ = x;
    } else {
      differentiate(x, with_graph);
    }
    return {loss_, gradient_.detach().clone()};
  }

  void differentiate(const at::Tensor& x, bool with_graph) {
    const at::AutoGradMode recording(true);
    x_ = at::Tensor();
    leaf_ = x.detach().requires_grad_();
    const at::Tensor loss = problem_.loss(leaf_);
    gradient_ = torch::autograd::grad({loss}, {leaf_}, {}, with_graph, with_graph)[0];
    loss_ = loss.detach();
    x_ = x;
  }

  LinearProblem problem_;
  at::Tensor x_;
  at::Tensor leaf_;
  at::Tensor loss_;
  at::Tensor gradient_;
};

}  // namespace

std::unique_ptr<ProblemObjective> autograd_objective(LinearProblem problem) {
  return std::make_unique<AutogradObjective>(std::move(problem));
}

}  // namespace cacute::problems
