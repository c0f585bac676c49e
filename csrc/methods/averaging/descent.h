#pragma once

// How a step reaches the values. Without averaging, it is added to them. With it, it moves a
// point z, the average x follows z, and the values are y = z + β(x − z). Only x and y are stored,
// so that `eval` can swap them without rounding.

#include <cmath>
#include <cstddef>
#include <functional>
#include <limits>
#include <utility>
#include <vector>

#include "tensors/slots.h"

namespace cacute::detail {

/// 1 − β: the gap y − x, over the lead z − x.
inline constexpr double kGapOverLead = 0.35;

/// One slot's numbers for one step:
///
///     z ← z − (1 − shrink)·y − step_size·direction          x ← x + share·(z − x)
///
/// With a share of 1 the average starts anew, and z is taken to be y.
struct Stride {
  double step_size = 0;
  double shrink = 1;
  double share = 1;
};

/// The same for a kernel of the host, in the type of its arithmetic.
template <typename T>
class StrideFormulas {
 public:
  explicit StrideFormulas(const Stride& stride)
      : shrink_(static_cast<T>(stride.shrink)),
        decay_(static_cast<T>(1 - stride.shrink)),
        share_(static_cast<T>(stride.share)),
        next_gap_(static_cast<T>(kGapOverLead * (1 - stride.share))) {}

  /// The next value without averaging. `step` is step_size·direction.
  T next_value(T value, T step) const { return shrink_ * value - step; }

  /// The next value with averaging. It updates the average.
  T next_value(T value, T step, T& average) const {
    const T start = share_ == 1 ? value : average;
    const T ahead = (value - start) * static_cast<T>(1 / kGapOverLead) - decay_ * value;
    // An infinite value, as in a mask, stays as it is.
    const T lead = (std::abs(ahead) <= std::numeric_limits<T>::max() ? ahead : 0) - step;
    average = start + share_ * lead;
    return average + next_gap_ * lead;
  }

 private:
  T shrink_, decay_, share_, next_gap_;
};

class Descent {
 public:
  /// Without averaging, the `averages` are undefined.
  Descent(Slots& slots, std::vector<Stride> strides, Tensors averages)
      : slots_(slots),
        strides_(std::move(strides)),
        remainders_(slots.state(kRemainder)),
        averages_(std::move(averages)) {}

  const Stride& stride(std::size_t slot) const { return strides_[slot]; }
  const at::Tensor& remainder(std::size_t slot) const { return remainders_[slot]; }
  const at::Tensor& average(std::size_t slot) const { return averages_[slot]; }

  /// Moves a pack by multi-tensor operations. `subtract` must subtract step_size·direction from the
  /// tensors that it is given.
  void apply(const Pack& pack, const std::function<void(const Tensors&)>& subtract) const;

 private:
  const Slots& slots_;
  std::vector<Stride> strides_;
  Tensors remainders_;
  Tensors averages_;
};

}  // namespace cacute::detail
