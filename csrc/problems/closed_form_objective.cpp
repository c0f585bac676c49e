#include <ATen/ATen.h>

#include <algorithm>
#include <array>
#include <utility>

#include "core/algebra.h"
#include "problems/problem_objective.h"

namespace cacute::problems {
namespace {

class ClosedFormObjective : public ProblemObjective {
 public:
  explicit ClosedFormObjective(LinearProblem problem)
      : problem_(std::move(problem)), expansion_(problem_.link->expansion()) {}

  Evaluation evaluate(const at::Tensor& x) override {
    expand_at(x);
    if (gradient_.defined()) {
      ++repeats_;
    } else {
      gradient_ = pulled_back(expansion_->gradient(), x);
    }
    return {here_.loss, gradient_.clone()};
  }

  at::Tensor loss(const at::Tensor& x) override {
    measure(x, ahead_);
    return ahead_.loss;
  }

  at::Tensor hessian_product(const at::Tensor& x, const at::Tensor& v) override {
    expand_at(x);
    problem_.design->multiply(problem_.weights(v), product_scores_);
    return pulled_back(expansion_->hessian_product(product_scores_), v);
  }

  at::Tensor hessian(const at::Tensor& x) override {
    expand_at(x);
    at::Tensor matrix = expansion_->hessian(*problem_.design);
    matrix.diagonal().add_(problem_.l2);
    return matrix;
  }

  at::Tensor hessian_diagonal(const at::Tensor& x) override {
    expand_at(x);
    return expansion_->hessian_diagonal(*problem_.design)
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
    return {place.x, place.scores, place.loss};
  }

  void set_memory(const std::vector<at::Tensor>& memory) override {
    if (memory.size() == 3 && problem_.start.is_cpu()) {
      ahead_ = {memory[0], memory[1].clone(), memory[2]};
    }
  }

 private:
  struct Place {
    at::Tensor x;
    /// Ax, in a buffer that is used again.
    at::Tensor scores;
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
      for (const auto& [tried, loss] : losses_) {
        if (tried == t) {
          return loss;
        }
      }
      const LinearProblem& problem = objective_.problem_;
      const double squared_norm = products_[0] + t * (t * products_[2] - 2 * products_[1]);
      const double fit = detail::read(
          problem.link->loss_along(objective_.here_.scores, objective_.ray_scores_, t));
      return losses_.emplace_back(t, detail::host_scalar(fit + problem.l2 / 2 * squared_norm))
          .second;
    }

    at::Tensor curvature() override {
      return objective_.expansion_->curvature(objective_.ray_scores_)
          .add(objective_.problem_.l2 * products_[2]);
    }

    // The trial's own loss is kept, so that a decrease that was tested is the one reported.
    void arrive(double t, const at::Tensor& point) override {
      Place& ahead = objective_.ahead_;
      if (!ahead.scores.defined()) {
        ahead.scores = at::empty_like(objective_.here_.scores);
      }
      at::add_out(ahead.scores, objective_.here_.scores, objective_.ray_scores_, -t);
      ahead.loss = loss(t).to(point.device());
      ahead.x = point;
    }

   private:
    ClosedFormObjective& objective_;
    /// ⟨x, x⟩, ⟨x, d⟩ and ⟨d, d⟩, for the ℓ2 term.
    std::array<double, 3> products_{};
    std::vector<std::pair<double, at::Tensor>> losses_;
  };

  void measure(const at::Tensor& x, Place& place) const {
    problem_.design->multiply(problem_.weights(x), place.scores);
    place.loss = problem_.link->loss_along(place.scores, {}, 0);
    if (problem_.l2 != 0) {
      place.loss = place.loss.add(detail::dot(x, x), problem_.l2 / 2).to(x.scalar_type());
    }
    place.x = x;
  }

  void expand_at(const at::Tensor& x) {
    if (is_same_point(x, here_.x)) {
      here_.x = x;
      return;
    }
    if (!is_same_point(x, ahead_.x)) {
      measure(x, ahead_);
    }
    std::swap(here_, ahead_);
    here_.x = x;
    ahead_.x = gradient_ = at::Tensor();
    expansion_->move_to(here_.scores);
  }

  /// Aᵀ·residuals + l2·vector.
  at::Tensor pulled_back(const at::Tensor& residuals, const at::Tensor& vector) const {
    at::Tensor result = problem_.design->multiply_transposed(residuals).view({-1});
    return problem_.l2 == 0 ? result : result.add_(vector, problem_.l2);
  }

  LinearProblem problem_;
  std::unique_ptr<LinkExpansion> expansion_;
  /// Where `expansion_` and `gradient_` belong.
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
