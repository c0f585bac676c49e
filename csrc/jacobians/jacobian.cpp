#include "jacobians/jacobian.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "libtorch/operators.h"

namespace cacute::detail {

Jacobian Jacobian::of_matrix(const at::Tensor& columns, double precision) {
  const at::Tensor packed = columns.contiguous();
  return {packed, lengths_of_columns(packed), {}, {}, precision};
}

Jacobian Jacobian::of_products(Product times, Product transposed_times, double precision) {
  return {{}, {}, std::move(times), std::move(transposed_times), precision};
}

PerFit Jacobian::precisions() const {
  // The estimates err on the high side.
  constexpr double kCaution = 5;
  PerFit all(is_matrix() ? columns.size(0) : 1, precision);
  for (std::size_t fit = 0; fit < errors.size(); ++fit) {
    all[fit] = std::max(precision, errors[fit] / kCaution);
  }
  return all;
}

at::Tensor Jacobian::column_norms(const at::Tensor& residuals) const {
  // So many random products give each length to within about a quarter.
  constexpr int kProbes = 8;
  if (known_norms.defined()) {
    return known_norms;
  }
  std::vector<at::Tensor> squares;
  squares.reserve(kProbes);
  for (int seed = 0; seed < kProbes; ++seed) {
    const at::Tensor probe = probe_vector(residuals.size(1), seed, residuals);
    squares.push_back(transposed_times(probe.unsqueeze(0)).square());
  }
  return at::stack(squares).mean(0).sqrt();
}

at::Tensor are_wrong(const at::Tensor& product, const at::Tensor& expected, const at::Tensor& norms,
                     double precision) {
  // A column that is not finite by autograd either is mended elsewhere.
  return (product - expected).abs().le(norms * std::pow(precision, 0.6)).logical_not() &
         expected.isfinite();
}

}  // namespace cacute::detail
