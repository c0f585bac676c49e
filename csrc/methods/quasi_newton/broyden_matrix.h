#pragma once

#include <cstdint>

#include "methods/quasi_newton/inverse_hessian.h"
#include "optimizer/state.h"
#include "vectors/group_weights.h"

namespace cacute::detail {

/// A dense H, in the accumulator type, that self-scaled Broyden updates refine.
///
/// Within a step H = c(M + LᵀR): each update adds two rows to L and R, and M is only read. So an
/// iteration makes one pass over M, and a step that fails leaves it as it was.
class BroydenMatrix : public InverseHessian {
 public:
  static constexpr const char* kName = "wide_inverse_hessian";

  /// The groups' rates shape the first H, which the updates are then free to correct.
  BroydenMatrix(State& state, const GroupWeights& rates);

  bool empty() const override { return !matrix_.defined(); }
  void restart(bool has_cheap_trials) override;
  /// Divided by the groups' rates, which a `Line` applies: the update needs steps along Hg.
  at::Tensor direction(const at::Tensor& gradient, const at::Tensor& held) override;
  void remember(const Secant& secant) override;

  /// Writes H into the state's matrix, in place. It cannot be undone.
  void commit();

 private:
  /// Hg. The last result is kept, since each gradient is used three times.
  const at::Tensor& times(const at::Tensor& gradient);
  /// Returns the factor of the first H.
  double begin(const at::Tensor& change, double step_dot_change);
  /// Adds the update's terms to H/τ.
  void add_terms(const at::Tensor& left, const at::Tensor& right, double tau);
  /// Moves c, L and R into M.
  void fold();

  State& state_;
  const GroupWeights& rates_;
  at::Tensor matrix_;
  bool is_shared_with_state_;
  double factor_ = 1;
  at::Tensor left_;
  at::Tensor right_;
  std::int64_t rows_ = 0;
  at::Tensor last_gradient_;
  at::Tensor last_product_;
};

}  // namespace cacute::detail
