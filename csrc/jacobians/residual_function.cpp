#include "jacobians/residual_function.h"

#include <fmt/ranges.h>

#include "base/errors.h"
#include "libtorch/operators.h"

namespace cacute::detail {
namespace {

at::Tensor real_residuals(const at::Tensor& piece, std::int64_t fits, const char* caller) {
  if (!piece.defined()) {
    refuse("{}: the function returned None or an undefined tensor; it must return the residuals",
           caller);
  }
  if (!piece.is_floating_point() && !piece.is_complex()) {
    refuse("{}: the residuals must be floating-point or complex, got {}", caller,
           c10::toString(piece.scalar_type()));
  }
  if (fits > 0 && (piece.dim() == 0 || piece.size(0) != fits)) {
    refuse(
        "{}: the function got {} fit(s), so its residuals must have that many rows, got shape "
        "[{}]. Data that differ between fits belong in args, which are cut with the parameters",
        caller, fits, fmt::join(piece.sizes(), ", "));
  }
  return piece.is_complex() ? at::view_as_real(piece.resolve_conj()) : piece;
}

}  // namespace

at::Tensor joined_residuals(const Tensors& pieces, std::int64_t fits, const char* caller) {
  Tensors real;
  std::int64_t count = 0;
  for (const at::Tensor& piece : pieces) {
    real.push_back(real_residuals(piece, fits, caller));
    count += piece.numel();
  }
  if (count == 0) {
    refuse("{}: the function returned no residuals", caller);
  }
  if (real.size() > 1) {
    for (at::Tensor& piece : real) {
      piece = fits > 0 ? piece.reshape({fits, piece.numel() / fits}) : piece.reshape({-1});
    }
    return at::cat(real, -1);
  }
  if (pieces[0].dim() == (fits > 0 ? 1 : 0)) {
    refuse(
        "{}: the function returned a scalar{} where residuals are due. Return prediction - target, "
        "not squared or summed; a lone residual has shape [{}1]. For a scalar loss, use minimize "
        "or CaCuLBFGS",
        caller, fits > 0 ? " for each fit" : "", fits > 0 ? "fits, " : "");
  }
  return real[0];
}

}  // namespace cacute::detail
