#pragma once

#include "fitting/scalar_loss.h"
#include "optimality/loss_surface.h"

namespace cacute::detail {

/// The function of `minimize` around x. It takes the Hessian there, or else its products.
class ScalarSurface : public LossSurface {
 public:
  /// `loss` must outlive this.
  ScalarSurface(ScalarLoss& loss, at::Tensor x, const Limits& limits);

  const LocalModel& model() const override { return model_; }
  Spectrum spectrum(const at::Tensor& is_left_out) override;
  PerFit losses_at(const at::Tensor& points, const Fits& fits) override;
  at::Tensor gradients_at(const at::Tensor& points, const Fits& fits) override;

  /// Not a matrix if x is too large.
  const Jacobian& hessian() const { return hessian_; }

 private:
  void take_products();

  ScalarLoss& loss_;
  at::Tensor x_;
  Jacobian hessian_;
  LocalModel model_;
};

/// Of a Hessian from `ScalarLoss`, on the host, with zeros for the marked parameters.
Spectrum spectrum_of_hessian(const Jacobian& hessian, const at::Tensor& is_left_out);

}  // namespace cacute::detail
