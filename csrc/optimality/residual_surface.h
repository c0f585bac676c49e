#pragma once

#include "least_squares/sum_of_squares.h"
#include "optimality/loss_surface.h"

namespace cacute::detail {

/// A sum of squares around x, which has a row for each of its fits. It takes the Jacobian there.
class ResidualSurface : public LossSurface {
 public:
  /// `problem` must outlive this.
  ResidualSurface(SumOfSquares& problem, at::Tensor x);

  const LocalModel& model() const override { return model_; }
  Spectrum spectrum(const at::Tensor& is_left_out) override;
  PerFit losses_at(const at::Tensor& points, const Fits& fits) override;
  at::Tensor gradients_at(const at::Tensor& points, const Fits& fits) override;
  bool has_ranks() const override { return true; }
  PerFit nullities_at(const at::Tensor& points, const at::Tensor& is_left_out,
                      const Fits& fits) override;
  /// Where the residuals are 0 but for rounding.
  std::vector<bool> are_solved() override;

 private:
  PerFit losses_of(const at::Tensor& values, const Fits& fits) const;
  at::Tensor as_given(const at::Tensor& points) const;
  at::Tensor newton_steps(const at::Tensor& lengths) const;

  SumOfSquares& problem_;
  at::Tensor x_;
  Tangent tangent_;
  Jacobian jacobian_;
  LocalModel model_;
};

}  // namespace cacute::detail
