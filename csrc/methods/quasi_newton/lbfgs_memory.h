#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <optional>

#include "optimizer/state.h"

namespace cacute::detail {

/// The last steps s and changes of gradient y, kept in a method's state as rows of one tensor,
/// with a diagonal estimate of the Hessian that the same pairs refine.
class LbfgsMemory {
 public:
  /// `limit` is the number of pairs, or 0 to choose it by `size`, the number of parameters.
  LbfgsMemory(State& state, std::int64_t limit, std::int64_t size);

  bool empty() const { return count_ == 0; }
  /// Forgets every pair. Where trials are cheap, a history of the default length is shorter.
  void restart(bool has_cheap_trials);

  /// The estimate of B⁻¹g. The memory must not be empty.
  at::Tensor direction(const at::Tensor& gradient);

  /// Ignores a pair without positive curvature, which keeps the estimate positive definite.
  void remember(const at::Tensor& step, const at::Tensor& old_gradient,
                const at::Tensor& new_gradient);

 private:
  std::int64_t chosen_limit() const;
  void clear();
  void make_room(const at::Tensor& like);
  /// ⟨s, g⟩ for each pair, on the host. The last result is kept, since each gradient is used twice.
  const at::Tensor& steps_dot(const at::Tensor& gradient);
  /// Returns ⟨s, y⟩, unless the pair is of no use.
  std::optional<double> update_diagonal(const at::Tensor& step, const at::Tensor& change);
  at::Tensor steps() const { return pairs_.select(0, 0).narrow(0, 0, count_); }
  at::Tensor changes() const { return pairs_.select(0, 1).narrow(0, 0, count_); }
  std::int64_t capacity() const { return pairs_.defined() ? pairs_.size(1) : 0; }

  State& state_;
  std::int64_t asked_limit_;
  std::int64_t size_;
  std::int64_t limit_;
  /// 2 × capacity × size. Once full, the rows are a ring.
  at::Tensor pairs_;
  /// capacity × capacity, on the host: row j holds ⟨sᵢ, yⱼ⟩ for each pair i not newer than j.
  at::Tensor products_;
  at::Tensor last_gradient_;
  at::Tensor steps_dot_last_gradient_;
  std::int64_t count_ = 0;
  std::int64_t newest_ = -1;
};

}  // namespace cacute::detail
