#include "losses/robust_loss.h"

#include <cmath>
#include <map>

#include "base/errors.h"
#include "libtorch/operators.h"

namespace cacute::detail {

RobustLoss::RobustLoss(const std::string& name, double scale) : scale_(scale) {
  static const std::map<std::string, Kind> kinds{{"linear", Kind::Linear},
                                                 {"huber", Kind::Huber},
                                                 {"soft_l1", Kind::SoftL1},
                                                 {"cauchy", Kind::Cauchy},
                                                 {"arctan", Kind::Arctan}};
  if (kinds.count(name) == 0) {
    refuse(
        "least_squares: loss must be one of linear, huber, soft_l1, cauchy, arctan and poisson, "
        "got "
        "'{}'",
        name);
  }
  if (!(scale > 0) || std::isinf(scale)) {
    refuse("least_squares: loss_scale must be in (0, inf), got {}", scale);
  }
  kind_ = kinds.at(name);
}

at::Tensor RobustLoss::shrinkage(const at::Tensor& z) const {
  if (kind_ == Kind::Huber) {
    const at::Tensor outer = z.clamp_min(1);
    return ((2 * outer.sqrt() - 1) / outer).sqrt();
  }
  if (kind_ == Kind::SoftL1) {
    return (2 / (1 + (1 + z).sqrt())).sqrt();
  }
  return ((kind_ == Kind::Cauchy ? z.log1p() : z.atan()) / z).masked_fill(z.eq(0), 1).sqrt();
}

at::Tensor RobustLoss::derivative(const at::Tensor& z) const {
  if (kind_ == Kind::Huber) {
    return z.clamp_min(1).rsqrt();
  }
  return kind_ == Kind::SoftL1 ? (1 + z).rsqrt()
                               : (1 + (kind_ == Kind::Cauchy ? z : z.square())).reciprocal();
}

at::Tensor RobustLoss::softened(const at::Tensor& residuals) const {
  return is_linear() ? residuals : residuals * shrinkage((residuals / scale_).square());
}

at::Tensor RobustLoss::slopes(const at::Tensor& residuals) const {
  const at::Tensor z = (residuals / scale_).square();
  return derivative(z) / shrinkage(z);
}

at::Tensor RobustLoss::share_of_pull(const at::Tensor& squares) const {
  return is_linear() ? squares.new_ones({}) : derivative(squares / (scale_ * scale_));
}

at::Tensor RobustLoss::root_curvatures(const at::Tensor& residuals) const {
  const at::Tensor z = (residuals / scale_).square();
  if (kind_ == Kind::Huber) {
    return z.le(1).to(z.scalar_type());
  }
  if (kind_ == Kind::Arctan) {
    return (1 - 3 * z.square()).clamp_min(0).sqrt() / (1 + z.square());
  }
  return kind_ == Kind::SoftL1 ? (1 + z).pow(-0.75) : (1 - z).clamp_min(0).sqrt() / (1 + z);
}

}  // namespace cacute::detail
