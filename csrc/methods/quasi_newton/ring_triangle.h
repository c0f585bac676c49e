#pragma once

#include <cstdint>

namespace cacute::detail {

/// The triangular matrix R of the products ⟨sᵢ, yⱼ⟩ in a history of pairs, whose order is a ring's.
/// Row j holds them for each pair i not newer than j. An infinite ⟨sⱼ, yⱼ⟩ leaves out the pair.
struct RingTriangle {
  const double* rows;
  std::int64_t stride;
  std::int64_t count;
  std::int64_t newest;
};

/// Solves Rα = b, and spoils b.
void solve_upper(RingTriangle r, double* b, double* alpha);

/// Solves Rᵀβ = diag(R)α − c, for a β that starts as zeros.
void solve_lower(RingTriangle r, const double* alpha, const double* c, double* beta);

}  // namespace cacute::detail
