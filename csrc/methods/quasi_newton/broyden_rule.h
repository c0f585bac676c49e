#pragma once

// Al-Baali's self-scaled Broyden update of an inverse Hessian estimate H, as scalars. With the step
// s, the change of gradient y, and v = s/⟨y, s⟩ − Hy/⟨y, Hy⟩:
//
//   H₊ = (H − Hy(Hy)ᵀ/⟨y, Hy⟩ + φ⟨y, Hy⟩vvᵀ)/τ + ssᵀ/⟨y, s⟩

#include <cstdint>

namespace cacute::detail {

struct BroydenWeights {
  /// 1 for BFGS, and 0 for DFP.
  double phi;
  double tau;
};

/// `b` is ⟨s, H⁻¹s⟩/⟨y, s⟩ and `h` is ⟨y, Hy⟩/⟨y, s⟩, which must be positive.
BroydenWeights broyden_weights(double b, double h, std::int64_t size);

}  // namespace cacute::detail
