#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

#include "methods/quasi_newton/inverse_hessian.h"
#include "optimizer/state.h"
#include "vectors/rows.h"

namespace cacute::detail {

/// The last steps s and changes of gradient y, kept in a method's state as rows of one tensor,
/// with a diagonal estimate of the Hessian that the same pairs refine.
class LbfgsMemory : public InverseHessian {
 public:
  /// `limit` is the number of pairs, or 0 to choose it by `size`, the number of parameters.
  LbfgsMemory(State& state, std::int64_t limit, std::int64_t size, bool has_bounds);

  bool empty() const override { return count_ == 0; }
  /// Where trials are cheap, a history of the default length is shorter.
  void restart(bool has_cheap_trials) override;
  at::Tensor direction(const at::Tensor& gradient, const at::Tensor& bound) override;
  void remember(const Secant& secant) override;

 private:
  struct Pair {
    at::Tensor step;
    at::Tensor change;
    double step_dot_change = 0;
  };

  std::int64_t chosen_limit() const;
  void clear();
  /// Fills in the pair's product. Undefined if the pair is of no use. Entries that a bound kept
  /// `unmoved` say nothing of their own curvature.
  at::Tensor diagonal_after(Pair& pair, const at::Tensor& unmoved) const;
  /// Makes the pair conjugate to the newest, after Vlček and Lukšan, so that H satisfies both
  /// secant equations. Returns the multiple of the newest change that it took away.
  double conjugate(Pair& pair) const;
  void append(const Pair& pair);
  void make_room(const at::Tensor& like);
  /// ⟨s, g⟩ for each pair. The last result is kept, since each gradient is used twice.
  const std::vector<double>& steps_dot(const at::Tensor& gradient);
  /// The `RingTriangle` of the pairs without those entries.
  at::Tensor products_without(const at::Tensor& held) const;
  /// Writes into the pairs or the products, so that a failed step can take it back.
  void write(const at::Tensor& row, const at::Tensor& values);
  Rows steps() const { return {pairs_, 0, count_}; }
  Rows changes() const { return {pairs_, capacity(), count_}; }
  std::int64_t capacity() const { return pairs_.defined() ? pairs_.size(1) : 0; }

  State& state_;
  std::int64_t asked_limit_;
  std::int64_t size_;
  bool has_bounds_;
  std::int64_t limit_;
  /// 2 × capacity × size. Once full, the rows are a ring.
  at::Tensor pairs_;
  /// capacity × capacity, on the host: the rows of a `RingTriangle`.
  at::Tensor products_;
  /// Whether this step made both, so that no earlier state holds them.
  bool are_new_ = false;
  at::Tensor last_gradient_;
  std::vector<double> steps_dot_last_gradient_;
  std::int64_t count_ = 0;
  std::int64_t newest_ = -1;
};

}  // namespace cacute::detail
