#pragma once

#include <ATen/core/Tensor.h>

// Adam's arithmetic on flat vectors. On the host each function is one pass into pooled memory,
// since the passes are most of a step where the parameters are many and the gradient is cheap.
namespace cacute::detail {

struct AdamMoments {
  at::Tensor mean;
  at::Tensor mean_square;
};

/// Stands for √mean_square + eps.
struct AdamDenominator {
  at::Tensor mean_square;
  double eps;
};

/// The moving averages after one more gradient. The old ones stay, for a step that fails.
AdamMoments averaged(const AdamMoments& old, const at::Tensor& gradient, double beta1,
                     double beta2);

/// numerator / denominator.
at::Tensor quotient(const at::Tensor& numerator, const AdamDenominator& denominator);

/// x + t · numerator / denominator.
at::Tensor add_quotient(const at::Tensor& x, const at::Tensor& numerator,
                        const AdamDenominator& denominator, double t);

}  // namespace cacute::detail
