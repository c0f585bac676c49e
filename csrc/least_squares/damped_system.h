#pragma once

#include <memory>

#include "jacobians/jacobian.h"
#include "vectors/per_fit.h"

namespace cacute::detail {

/// Up to so many parameters, the linear algebra costs less than the calls of the function.
inline constexpr std::int64_t kFewParameters = 32;

/// Each fit's linear problem: the step v that minimises ‖Jv + b‖² + λ‖v / units‖². An entry whose
/// unit is 0 stays at 0. A vector that goes with `fits` has only their rows.
class DampedSystem {
 public:
  virtual ~DampedSystem() = default;

  /// Jv.
  virtual at::Tensor times(const at::Tensor& v, const Fits& fits) const = 0;
  /// Jᵀu.
  virtual at::Tensor transposed_times(const at::Tensor& u, const Fits& fits) const = 0;

  /// JᵀJ, as [fits, n, n]. Undefined without a matrix.
  virtual at::Tensor gram(const Fits& /*fits*/) const { return {}; }

  /// Prepares `solve` for these fits. `units` and `dampings` have a row for every fit.
  virtual void factor(const at::Tensor& units, const PerFit& dampings, const Fits& fits) = 0;
  virtual at::Tensor solve(const at::Tensor& b, const Fits& fits) const = 0;
};

/// A loop over the fits, on the host's threads.
std::unique_ptr<DampedSystem> small_system(const at::Tensor& columns);
/// LibTorch's factorisations, in the smaller of the two dimensions. `checks` must outlive it.
std::unique_ptr<DampedSystem> factored_system(const at::Tensor& columns, RareChecks& checks);
/// Conjugate gradients, for one fit.
std::unique_ptr<DampedSystem> iterative_system(const Jacobian& jacobian);

inline std::unique_ptr<DampedSystem> system_for(const Jacobian& jacobian, RareChecks& checks) {
  // Up to here, LAPACK's blocking gains less than its calls cost.
  constexpr std::int64_t kSmallOperations = std::int64_t{1} << 21;
  if (!jacobian.is_matrix()) {
    return iterative_system(jacobian);
  }
  const at::Tensor& columns = jacobian.columns;
  const std::int64_t n = columns.size(1);
  const bool is_small = n <= kFewParameters && columns.size(2) * n * n <= kSmallOperations;
  return is_small && columns.is_cpu() ? small_system(columns) : factored_system(columns, checks);
}

}  // namespace cacute::detail
