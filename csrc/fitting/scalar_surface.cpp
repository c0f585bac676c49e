#include "fitting/scalar_surface.h"

#include <utility>

#include "libtorch/operators.h"
#include "optimality/optimality_check.h"
#include "vectors/algebra.h"
#include "vectors/box.h"

namespace cacute::detail {

Spectrum spectrum_of_hessian(const Jacobian& hessian, const at::Tensor& is_left_out) {
  return spectrum_of_symmetric(
      without(is_left_out.unsqueeze(1) | is_left_out.unsqueeze(2), on_host(hessian.columns)),
      hessian.precision);
}

ScalarSurface::ScalarSurface(ScalarLoss& loss, at::Tensor x, const Limits& limits)
    : loss_(loss), x_(std::move(x)) {
  loss.forget_steps();
  const Evaluation here = loss.evaluate(x_);
  model_.x = on_host(x_.unsqueeze(0));
  model_.limits = limits.on_host();
  model_.losses = {read(here.loss)};
  model_.gradients = on_host(here.gradient.unsqueeze(0));
  hessian_ = loss.hessian_within(x_, kMostExaminedParameters * kMostExaminedParameters);
  if (hessian_.is_matrix()) {
    model_.curvatures = on_host(hessian_.columns.diagonal(0, 1, 2)).nan_to_num(0.0, 0.0, 0.0);
    model_.stiffnesses = {read((model_.curvatures.abs() * model_.x.square()).sum())};
  } else {
    take_products();
  }
  model_.epsilon = loss.epsilon();
}

// Conjugate gradients.
void ScalarSurface::take_products() {
  const Limits& limits = model_.limits;
  const at::Tensor is_held =
      limits.exist() ? held_by_bounds(model_.x, model_.gradients, limits.lower, limits.upper) |
                           limits.lower.eq(limits.upper)
                     : at::Tensor();
  const auto product = [&](const at::Tensor& v) {
    return without(is_held, on_host(loss_.hessian_product(x_, beside(v[0], x_)).unsqueeze(0)));
  };
  const auto inner = [](const at::Tensor& a, const at::Tensor& b) { return row_dots(a, b)[0]; };
  const at::Tensor scrambled =
      without(is_held, model_.x * probe_vector(x_.numel(), 0, model_.x).sign());
  model_.stiffnesses = {std::abs(inner(scrambled, product(scrambled)))};
  model_.newton_steps = at::zeros_like(model_.x);
  at::Tensor residual = -without(is_held, model_.gradients);
  at::Tensor direction = residual;
  const double first_size = inner(residual, residual);
  double size = first_size;
  for (std::int64_t count = 1; count < kMostExaminedParameters && size > 1e-10 * first_size;
       ++count) {
    const at::Tensor image = product(direction);
    const double length = size / inner(direction, image);
    if (!(length > 0 && std::isfinite(length))) {
      // The model has no minimum that way, so the loss itself must be asked.
      model_.newton_steps.add_(direction, (1 + row_norms(model_.x)[0]) / row_norms(direction)[0]);
      return;
    }
    model_.newton_steps.add_(direction, length);
    residual = residual - length * image;
    const double earlier_size = std::exchange(size, inner(residual, residual));
    direction = residual + (size / earlier_size) * direction;
  }
}

Spectrum ScalarSurface::spectrum(const at::Tensor& is_left_out) {
  return spectrum_of_hessian(hessian_, is_left_out);
}

PerFit ScalarSurface::losses_at(const at::Tensor& points, const Fits& /*fits*/) {
  return {loss_.try_at(beside(points[0], x_), x_)};
}

at::Tensor ScalarSurface::gradients_at(const at::Tensor& points, const Fits& fits) {
  return std::isfinite(losses_at(points, fits)[0])
             ? on_host(loss_.evaluate(beside(points[0], x_)).gradient.unsqueeze(0))
             : at::zeros_like(points);
}

}  // namespace cacute::detail
