#include "least_squares/batched_qr.h"

#include <tuple>

#include "libtorch/operators.h"
#include "vectors/per_fit.h"

namespace cacute::detail {
namespace {

/// Reflects the rows of [fits, ·, m] in the planes whose unit normals are [fits, 1, m], in place.
void reflect(const at::Tensor& rows, const at::Tensor& normals) {
  rows.addcmul_((rows * normals).sum(2, /*keepdim=*/true), normals, -2);
}

}  // namespace

BatchedQr::BatchedQr(const at::Tensor& matrices) {
  const std::int64_t n = matrices.size(2);
  if (matrices.is_cpu() || matrices.size(0) <= n) {
    std::tie(reflections_, weights_) = at::geqrf(matrices);
    triangle_ = reflections_.slice(1, 0, n).triu();
    return;
  }
  const at::Tensor columns = matrices.mT().clone(at::MemoryFormat::Contiguous);
  reflections_ = at::zeros_like(columns);
  for (std::int64_t j = 0; j < n; ++j) {
    const at::Tensor rest = columns.slice(1, j).slice(2, j);
    const at::Tensor normal = reflections_.narrow(1, j, 1).slice(2, j).copy_(rest.narrow(1, 0, 1));
    // Away from the first entry, so that nothing cancels. A column of zeros needs no reflection.
    const at::Tensor first = normal.narrow(2, 0, 1);
    first.add_(normal.norm(2, 2, /*keepdim=*/true).copysign(first));
    const at::Tensor length = normal.norm(2, 2, /*keepdim=*/true);
    reflect(rest, normal.div_(length.masked_fill(length.eq(0), 1)));
  }
  triangle_ = columns.slice(2, 0, n).mT().triu();
}

at::Tensor BatchedQr::times(const at::Tensor& column, const Fits& fits, bool transposed) const {
  const at::Tensor reflections = rows_of(reflections_, fits);
  const std::int64_t m = reflections.size(weights_.defined() ? 1 : 2);
  at::Tensor padded = at::constant_pad_nd(column, {0, 0, 0, m - column.size(1)});
  if (weights_.defined()) {
    return at::ormqr(reflections, rows_of(weights_, fits), padded, /*left=*/true, transposed);
  }
  const std::int64_t n = reflections.size(1);
  for (std::int64_t k = 0; k < n; ++k) {
    reflect(padded.mT(), reflections.narrow(1, transposed ? k : n - 1 - k, 1));
  }
  return padded;
}

}  // namespace cacute::detail
