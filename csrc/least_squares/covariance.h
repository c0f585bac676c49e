#pragma once

#include <ATen/core/Tensor.h>

#include "vectors/per_fit.h"

namespace cacute::detail {

/// A symmetric matrix M for each fit, with its parameters in units that make its diagonal 1.
struct Spectrum {
  Spectrum on_host() const;

  /// [fits, n], and [fits, n, n] with an eigenvector in each column.
  at::Tensor eigenvalues;
  at::Tensor eigenvectors;
  /// The root of M's diagonal, and 1 where that is 0.
  at::Tensor scales;
  /// Which eigenvalues cannot be told from 0.
  at::Tensor is_null;
  /// The error of the eigenvectors' entries that must not be mistaken for a part in them.
  at::Tensor blur;
};

/// Of JᵀJ, from the singular values of J, whose entries have these relative errors. `columns` is
/// Jᵀ.
Spectrum spectrum_of_gram(const at::Tensor& columns, const PerFit& precisions);
Spectrum spectrum_of_symmetric(const at::Tensor& matrices, double precision);

/// M⁻¹ times each fit's variance. A parameter that takes part in a direction which M cannot tell
/// has an infinite variance, and NaN for its covariances. Those that are marked as fixed have
/// zeros.
at::Tensor covariance_from(const Spectrum& spectrum, const at::Tensor& variances,
                           const at::Tensor& is_fixed);

}  // namespace cacute::detail
