#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <memory>

namespace cacute::detail {

/// d with (B + λI)d = g: a step goes to x − d.
struct NewtonDirection {
  /// Undefined if the Hessian is not finite.
  at::Tensor direction;
  /// λ.
  double shift = 0;
};

/// Solves with the Hessian B and gradient g of one point, for any number of shifts.
class NewtonSystem {
 public:
  virtual ~NewtonSystem() = default;

  /// Raises the shift where B + λI is not positive definite.
  NewtonDirection regularised(double shift);
  /// The minimiser of ⟨g,s⟩ + ½⟨s,Bs⟩ + (M/3)‖s‖³.
  virtual NewtonDirection cubic(double cubic_coefficient) = 0;
  virtual at::Tensor times(const at::Tensor& vector) = 0;

 protected:
  enum class Outcome : std::uint8_t { Solved, Indefinite, NonFinite };

 private:
  virtual Outcome solve(double shift, at::Tensor& direction) = 0;
};

std::unique_ptr<NewtonSystem> dense_system(const at::Tensor& hessian, const at::Tensor& gradient);

struct KrylovLimits {
  double tolerance;
  std::int64_t iterations;
};

/// `diagonal` estimates the Hessian's, and may be undefined.
std::unique_ptr<NewtonSystem> matrix_free_system(
    std::function<at::Tensor(const at::Tensor&)> product, const at::Tensor& gradient,
    const at::Tensor& diagonal, KrylovLimits limits);

}  // namespace cacute::detail
