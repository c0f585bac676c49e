#include "methods/soap/power_iteration.h"

#include <cmath>
#include <tuple>

#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// Relative to a block's trace. Directions with less variance keep the basis that they have. It
/// bounds the condition number, whose square Cholesky's method must resolve.
constexpr double kRidge = 1e-6;
/// If a Gram matrix is this near to the identity, its Cholesky factor is exact to rounding.
constexpr double kNearIdentity = 0.5;

/// The orthogonal factors of some QR decompositions, and which of them have succeeded.
struct Orthogonalized {
  at::Tensor factors;
  at::Tensor is_sound;
};

at::Tensor block_norms(const at::Tensor& blocks) {
  return blocks.norm(2, {1, 2}, /*keepdim=*/true);
}

Orthogonalized by_householder(const at::Tensor& blocks) {
  const at::Tensor is_finite = block_norms(blocks).isfinite();
  return {std::get<0>(at::linalg_qr(at::where(is_finite, blocks, at::zeros({}, blocks.options())))),
          is_finite};
}

at::Tensor over_cholesky_factor(const at::Tensor& columns, const at::Tensor& gram) {
  const at::Tensor lower = std::get<0>(at::linalg_cholesky_ex(gram));
  return at::linalg_solve_triangular(lower.mT(), columns, /*upper=*/true, /*left=*/false);
}

/// The same factors but for their signs, at twice the arithmetic. CUDA takes Cholesky's method and
/// the triangular solve in a batch, but forms Householder's factors one matrix at a time.
Orthogonalized by_cholesky_twice(const at::Tensor& blocks) {
  const at::Tensor exact = blocks.to(at::kDouble);
  const at::Tensor rough = over_cholesky_factor(exact, exact.mT().bmm(exact)).to(blocks.dtype());
  const at::Tensor gram = rough.mT().bmm(rough);
  const at::Tensor factors = over_cholesky_factor(rough, gram);
  gram.diagonal(0, 1, 2).sub_(1);
  return {factors, block_norms(gram).lt(kNearIdentity)};
}

}  // namespace

at::Tensor refreshed(const at::Tensor& bases, const at::Tensor& statistics) {
  if (accumulator_type(bases.device()) != at::kDouble) {
    return refreshed(bases.cpu(), statistics.cpu()).to(bases.device());
  }
  // A block with no gradient yet gives 0 / 0.
  const at::Tensor traces = statistics.diagonal(0, 1, 2).sum(1).view({-1, 1, 1});
  const at::Tensor power = at::baddbmm(bases, bases, statistics / traces, kRidge);
  const Orthogonalized next = bases.is_cpu() ? by_householder(power) : by_cholesky_twice(power);
  return at::where(next.is_sound, without_dust(next.factors), bases);
}

at::Tensor without_dust(const at::Tensor& orthogonal) {
  return at::hardshrink(orthogonal, std::pow(epsilon(orthogonal.scalar_type()), 1.5));
}

}  // namespace cacute::detail
