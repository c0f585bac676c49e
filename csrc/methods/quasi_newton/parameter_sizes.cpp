#include "methods/quasi_newton/parameter_sizes.h"

#include <cmath>

#include "libtorch/operators.h"
#include "vectors/algebra.h"
#include "vectors/vector_pool.h"

namespace cacute::detail {
namespace {

double count_without(const at::Tensor& marked) {
  return static_cast<double>(marked.numel()) - read(marked.sum());
}

/// log |v|, less its mean over the `count` entries that are not silent.
at::Tensor centred_logarithms(const at::Tensor& vector, const at::Tensor& is_silent, double count) {
  const at::Tensor logarithms = vector.abs().log_();
  return logarithms.sub_(logarithms.masked_fill(is_silent, 0).sum() / count);
}

}  // namespace

void ParameterSizes::guess(const at::Tensor& x, const at::Tensor& gradient) {
  forget();
  const at::Tensor seen = state_.tensor("largest_slopes");
  state_.set("largest_slopes", seen.defined() ? at::maximum(seen, gradient.abs()) : gradient.abs());
  const at::Tensor is_silent = x.eq(0).logical_or_(gradient.eq(0));
  const double count = count_without(is_silent);
  if (count < 2) {
    return;
  }
  const at::Tensor by_value = centred_logarithms(x, is_silent, count);
  const at::Tensor by_slope = centred_logarithms(gradient, is_silent, count).neg_();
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

bool ParameterSizes::recall() {
  const at::Tensor slopes = state_.tensor("largest_slopes");
  const at::Tensor is_silent = slopes.eq(0);
  const double count = count_without(is_silent);
  if (count < 2) {
    return false;
  }
  const double limit = -std::log(epsilon(slopes.scalar_type()));
  sizes_ = centred_logarithms(slopes, is_silent, count)
               .neg_()
               .clamp_(-limit, limit)
               .masked_fill_(is_silent, 0)
               .exp_();
  state_.set("sizes", sizes_);
  return true;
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
