#include <cmath>

#include "libtorch/operators.h"
#include "newton/newton_system.h"
#include "newton/secular.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

class DenseSystem : public NewtonSystem {
 public:
  DenseSystem(const at::Tensor& hessian, const at::Tensor& gradient)
      : type_(gradient.scalar_type()),
        hessian_(hessian.to(accumulator_type(hessian.device()))),
        gradient_(gradient.to(hessian_.scalar_type())),
        is_finite_(std::isfinite(read(hessian_.sum()))) {}

  NewtonDirection cubic(double cubic_coefficient) override {
    if (!is_finite_) {
      return {};
    }
    const auto [values, vectors] = at::linalg_eigh(hessian_, "L");
    const SecularSolution solution = solve_secular(
        to_doubles(values), to_doubles(at::mv(vectors.t(), gradient_)), cubic_coefficient);
    const at::Tensor weights = at::tensor(solution.direction, at::kDouble).to(vectors.options());
    return {at::mv(vectors, weights).to(type_), solution.shift};
  }

  at::Tensor times(const at::Tensor& vector) override {
    return at::mv(hessian_, vector.to(hessian_.scalar_type())).to(type_);
  }

 private:
  Outcome solve(double shift, at::Tensor& direction) override {
    if (!is_finite_) {
      return Outcome::NonFinite;
    }
    const at::Tensor shifted_hessian = hessian_.clone();
    shifted_hessian.diagonal().add_(shift);
    const auto [factor, failure] = at::linalg_cholesky_ex(shifted_hessian);
    if (read(failure) != 0) {
      return Outcome::Indefinite;
    }
    direction = at::cholesky_solve(gradient_.unsqueeze(1), factor).squeeze(1).to(type_);
    return Outcome::Solved;
  }

  at::ScalarType type_;
  at::Tensor hessian_;
  at::Tensor gradient_;
  bool is_finite_;
};

}  // namespace

std::unique_ptr<NewtonSystem> dense_system(const at::Tensor& hessian, const at::Tensor& gradient) {
  return std::make_unique<DenseSystem>(hessian, gradient);
}

}  // namespace cacute::detail
