#include "methods/quasi_newton/parameter_sizes.h"

#include <ATen/ATen.h>

#include <cmath>

#include "vectors/algebra.h"
#include "vectors/vector_pool.h"

namespace cacute::detail {

void ParameterSizes::guess(const at::Tensor& x, const at::Tensor& gradient) {
  forget();
  const at::Tensor is_silent = x.eq(0).logical_or_(gradient.eq(0));
  const double count =
      static_cast<double>(x.numel()) - read(is_silent.sum().to(accumulator_type(x.device())));
  if (count < 2) {
    return;
  }
  const auto centred_logarithms = [&](const at::Tensor& vector) {
    const at::Tensor logarithms = vector.abs().log_();
    return logarithms.sub_(logarithms.masked_fill(is_silent, 0).sum() / count);
  };
  const at::Tensor by_value = centred_logarithms(x);
  const at::Tensor by_slope = centred_logarithms(gradient).neg_();
  // Among many parameters of one size, some lie far from it by chance.
  const double chance = std::log(count / 2) / 2;
  const double limit = -std::log(epsilon(x.scalar_type()));
  const at::Tensor agreed =
      at::minimum(by_value.abs(), by_slope.abs().mul_(2))
          .sub_(chance)
          .clamp_(0, limit)
          .mul_(by_value.sign())
          .masked_fill_((by_value * by_slope).le(0).logical_or_(is_silent), 0);
  const std::vector<double> range = read_all({agreed.min(), agreed.max()});
  if (!(range[0] < range[1])) {
    return;
  }
  // A parameter at zero has only its derivative to go by.
  const at::Tensor is_at_zero = x.eq(0).logical_and_(gradient.ne(0));
  sizes_ = at::where(is_at_zero, by_slope.clamp(range[0], range[1]), agreed).exp_();
  state_.set("sizes", sizes_);
}

void ParameterSizes::forget() {
  sizes_ = at::Tensor();
  state_.tensors.erase("sizes");
}

at::Tensor ParameterSizes::times(const at::Tensor& vector) const {
  if (are_equal()) {
    return vector;
  }
  at::Tensor product = blank_like(vector);
  return at::mul_out(product, vector, sizes_);
}

at::Tensor ParameterSizes::over(const at::Tensor& vector) const {
  if (are_equal()) {
    return vector;
  }
  at::Tensor quotient = blank_like(vector);
  return at::div_out(quotient, vector, sizes_);
}

}  // namespace cacute::detail
