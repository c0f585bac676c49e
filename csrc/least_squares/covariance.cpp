#include "least_squares/covariance.h"

#include <cmath>
#include <limits>

#include "least_squares/batched_qr.h"
#include "libtorch/operators.h"
#include "vectors/box.h"

namespace cacute::detail {
namespace {

/// An eigenvalue counts as 0 up to so many times its rounding.
constexpr double kNullMargin = 10;

at::Tensor finite_part(const at::Tensor& tensor) {
  return tensor.nan_to_num(0.0, 0.0, 0.0);
}

}  // namespace

Spectrum Spectrum::on_host() const {
  return {detail::on_host(eigenvalues), detail::on_host(eigenvectors), detail::on_host(scales),
          is_null.cpu(), detail::on_host(blur)};
}

Spectrum spectrum_of_gram(const at::Tensor& columns, const PerFit& precisions) {
  const at::Tensor precision = as_column(precisions, columns);
  const at::Tensor norms = columns.norm(2, 2);
  const at::Tensor scales = norms.masked_fill(norms.eq(0) | ~norms.isfinite(), 1);
  at::Tensor scaled = finite_part(columns / scales.unsqueeze(2));
  if (scaled.size(2) < scaled.size(1)) {
    scaled = at::constant_pad_nd(scaled, {0, scaled.size(1) - scaled.size(2)});
  }
  if (!scaled.is_cpu() && scaled.size(2) > scaled.size(1)) {
    // CUDA's SVD is batched only up to 32 by 32. J's triangle has its singular values.
    scaled = BatchedQr(scaled.mT()).triangle().mT();
  }
  const auto [vectors, values, unused] = at::linalg_svd(scaled, /*full_matrices=*/false);
  return {values.square(), vectors, scales,
          values.le(values.narrow(1, 0, 1) * (kNullMargin * precision)), precision.sqrt()};
}

Spectrum spectrum_of_symmetric(const at::Tensor& matrices, double precision) {
  const at::Tensor roots = matrices.diagonal(0, 1, 2).abs().sqrt();
  const at::Tensor scales = roots.masked_fill(roots.eq(0), 1);
  const auto [values, vectors] =
      at::linalg_eigh(finite_part(matrices / scales.unsqueeze(1) / scales.unsqueeze(2)));
  // Along a direction of negative curvature there is no optimum to have an error.
  return {values, vectors, scales, values.le(values.amax(1, true) * (kNullMargin * precision)),
          as_column({std::cbrt(precision)}, values)};
}

at::Tensor covariance_from(const Spectrum& spectrum, const at::Tensor& variances,
                           const at::Tensor& is_fixed) {
  const at::Tensor& vectors = spectrum.eigenvectors;
  const at::Tensor inverses = spectrum.eigenvalues.reciprocal().masked_fill(spectrum.is_null, 0);
  const at::Tensor directions = vectors / spectrum.scales.unsqueeze(2);
  const at::Tensor covariance =
      at::bmm(directions * (inverses * variances).unsqueeze(1), directions.mT());

  const at::Tensor is_untold =
      (vectors * spectrum.is_null.unsqueeze(1)).norm(2, 2).gt(spectrum.blur) | variances.isinf();
  covariance.masked_fill_(is_untold.unsqueeze(1) | is_untold.unsqueeze(2),
                          std::numeric_limits<double>::quiet_NaN());
  covariance.diagonal(0, 1, 2).masked_fill_(is_untold, std::numeric_limits<double>::infinity());
  return is_fixed.defined() ? without(is_fixed.unsqueeze(1) | is_fixed.unsqueeze(2), covariance)
                            : covariance;
}

}  // namespace cacute::detail
