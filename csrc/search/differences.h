#pragma once

#include <cmath>
#include <limits>

namespace cacute::detail {

/// How to take curvature from gradients at nearby points.
struct Differences {
  /// The distance to a probe, as a share of ‖x‖ + 1.
  double spacing;
  /// Whether there is a probe on each side, or one behind.
  bool are_central;
};

/// Balances the rounding of the gradients against the change of the Hessian. With 16 bits no
/// spacing does that on one side. The factor is the best for bfloat16 on small networks.
inline Differences differences_for(double epsilon) {
  return epsilon > std::numeric_limits<float>::epsilon()
             ? Differences{0.08 * std::cbrt(epsilon), true}
             : Differences{std::sqrt(epsilon), false};
}

}  // namespace cacute::detail
