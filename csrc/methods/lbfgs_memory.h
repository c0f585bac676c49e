#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <optional>

#include "core/state.h"

namespace cacute::detail {

/// The last steps s and changes of gradient y, kept in a method's state as rows of one tensor,
/// with a diagonal estimate of the Hessian that the same pairs refine.
class LbfgsMemory {
 public:
  /// `limit` is the number of pairs, or 0 to choose it by `size`, the number of parameters.
  LbfgsMemory(State& state, std::int64_t limit, std::int64_t size);

  bool empty() const { return count_ == 0; }
  void clear();

  /// The estimate of B⁻¹g. The memory must not be empty.
  at::Tensor direction(const at::Tensor& gradient) const;

  /// Ignores a pair without positive curvature, which keeps the estimate positive definite.
  void remember(const at::Tensor& step, const at::Tensor& change);

 private:
  void make_room(const at::Tensor& like);
  /// Returns ⟨s, y⟩, unless the pair is of no use.
  std::optional<double> update_diagonal(const at::Tensor& step, const at::Tensor& change);
  at::Tensor steps() const { return pairs_.select(0, 0).narrow(0, 0, count_); }
  at::Tensor changes() const { return pairs_.select(0, 1).narrow(0, 0, count_); }
  std::int64_t capacity() const { return pairs_.defined() ? pairs_.size(1) : 0; }

  State& state_;
  std::int64_t limit_;
  /// 2 × capacity × size. Once full, the rows are a ring.
  at::Tensor pairs_;
  /// capacity × capacity, on the host: row j holds ⟨sᵢ, yⱼ⟩ for each pair i not newer than j.
  at::Tensor products_;
  std::int64_t count_ = 0;
  std::int64_t newest_ = -1;
};

}  // namespace cacute::detail
