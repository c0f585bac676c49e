#include <ATen/ATen.h>

#include <algorithm>
#include <array>
#include <limits>
#include <utility>

#include "problems/problem_objective.h"
#include "vectors/algebra.h"
#include "vectors/vector_pool.h"

namespace cacute::problems {
namespace {

class ClosedFormObjective : public ProblemObjective {
 public:
  explicit ClosedFormObjective(LinearProblem problem)
      : problem_(std::move(problem)),
        here_{problem_.link->expansion(), {}, {}},
        ahead_{problem_.link->expansion(), {}, {}} {}

  Evaluation evaluate(const at::Tensor& x) override {
    expand_at(x);
    if (gradient_.defined()) {
      ++repeats_;
    } else {
      gradient_ = pulled_back(here_.expansion->gradient(), x);
    }
    return {here_.loss, detail::blank_like(x).copy_(gradient_)};
  }

  at::Tensor loss(const at::Tensor& x) override {
    measure(x);
    return ahead_.loss;
  }

  at::Tensor hessian_product(const at::Tensor& x, const at::Tensor& v) override {
    expand_at(x);
    problem_.design->multiply(problem_.weights(v), product_scores_);
    return pulled_back(here_.expansion->hessian_product(product_scores_), v);
  }

  at::Tensor hessian(const at::Tensor& x) override {
    expand_at(x);
    at::Tensor matrix = here_.expansion->hessian(*problem_.design);
    matrix.diagonal().add_(problem_.l2);
    return matrix;
  }

  at::Tensor hessian_diagonal(const at::Tensor& x) override {
    expand_at(x);
    return here_.expansion->hessian_diagonal(*problem_.design)
        .view({-1})
        .clamp_min_(0)
        .add_(problem_.l2);
  }

  std::unique_ptr<Ray> ray(const at::Tensor& x, const at::Tensor& d) override {
    expand_at(x);
    problem_.design->multiply(problem_.weights(d), ray_scores_);
    return std::make_unique<ScoreRay>(*this, d);
  }

  std::vector<at::Tensor> memory() const override {
    const Place& place = ahead_.x.defined() ? ahead_ : here_;
    if (!place.x.defined()) {
      return {};
    }
    return {place.x, place.expansion->scores(), place.loss};
  }

  void set_memory(const std::vector<at::Tensor>& memory) override {
    if (memory.size() == 3 && problem_.start.is_cpu()) {
      ahead_.expansion->move_to(memory[1]);
      ahead_.x = memory[0];
      ahead_.loss = memory[2];
    }
  }

 private:
  struct Place {
    std::unique_ptr<LinkExpansion> expansion;
    /// Undefined if the expansion belongs to no known point.
    at::Tensor x;
    at::Tensor loss;
  };

  /// Uses A(x − t·d) = Ax − t·Ad.
  class ScoreRay : public Ray {
   public:
    ScoreRay(ClosedFormObjective& objective, const at::Tensor& d) : objective_(objective) {
      if (objective.problem_.l2 != 0) {
        const at::Tensor& x = objective.here_.x;
        const std::vector<double> products =
            detail::read_all({detail::dot(x, x), detail::dot(x, d), detail::dot(d, d)});
        std::copy(products.begin(), products.end(), products_.begin());
      }
    }

    at::Tensor loss(double t) override {
      if (t != last_t_) {
        Place& ahead = objective_.ahead_;
        ahead.x = at::Tensor();
        const double fit = detail::read(ahead.expansion->move_to(
            objective_.here_.expansion->scores(), objective_.ray_scores_, t));
        const double squared_norm = products_[0] + t * (t * products_[2] - 2 * products_[1]);
        last_loss_ = detail::host_scalar(fit + objective_.problem_.l2 / 2 * squared_norm);
        last_t_ = t;
      }
      return last_loss_;
    }

    at::Tensor curvature() override {
      const at::Tensor fit = objective_.here_.expansion->curvature(objective_.ray_scores_);
      const double penalty = objective_.problem_.l2 * products_[2];
      return fit.is_cpu() ? detail::host_scalar(detail::read(fit) + penalty) : fit + penalty;
    }

    // The trial's own loss is kept, so that a decrease that was tested is the one reported.
    void arrive(double t, const at::Tensor& point) override {
      objective_.ahead_.loss = loss(t).to(point.device());
      objective_.ahead_.x = point;
    }

   private:
    ClosedFormObjective& objective_;
    /// ⟨x, x⟩, ⟨x, d⟩ and ⟨d, d⟩, for the ℓ2 term.
    std::array<double, 3> products_{};
    /// The trial that the objective has ahead of it.
    double last_t_ = std::numeric_limits<double>::quiet_NaN();
    at::Tensor last_loss_;
  };

  void measure(const at::Tensor& x) {
    problem_.design->multiply(problem_.weights(x), product_scores_);
    ahead_.loss = ahead_.expansion->move_to(product_scores_);
    if (problem_.l2 != 0) {
      ahead_.loss = ahead_.loss.add(detail::dot(x, x), problem_.l2 / 2).to(x.scalar_type());
    }
    ahead_.x = x;
  }

  void expand_at(const at::Tensor& x) {
    if (is_same_point(x, here_.x)) {
      here_.x = x;
      return;
    }
    if (!is_same_point(x, ahead_.x)) {
      measure(x);
    }
    std::swap(here_, ahead_);
    here_.x = x;
    ahead_.x = gradient_ = at::Tensor();
    here_.expansion->differentiate();
  }

  /// Aᵀ·residuals + l2·vector.
  at::Tensor pulled_back(const at::Tensor& residuals, const at::Tensor& vector) const {
    at::Tensor result =
        problem_.design
            ->multiply_transposed(residuals, problem_.weights(detail::blank_like(vector)))
            .view({-1});
    return problem_.l2 == 0 ? result : result.add_(vector, problem_.l2);
  }

  LinearProblem problem_;
  /// Has its derivatives, and is where `gradient_` belongs.
  Place here_;
  /// The last trial, which is likely to be the next point.
  Place ahead_;
  at::Tensor gradient_;
  at::Tensor ray_scores_;
  at::Tensor product_scores_;
};

}  // namespace

std::unique_ptr<ProblemObjective> closed_form_objective(LinearProblem problem) {
  return std::make_unique<ClosedFormObjective>(std::move(problem));
}

}  // namespace cacute::problems
