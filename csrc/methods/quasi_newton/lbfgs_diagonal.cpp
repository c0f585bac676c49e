#include "methods/quasi_newton/lbfgs_diagonal.h"

#include <cmath>

#include "base/simd.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"
#include "vectors/vector_pool.h"

// On the host each formula is one pass. As tensor operations it is several, which on small models
// cost more than the closure and on large ones are bound by memory.

namespace cacute::detail {
namespace {

struct Refinement {
  double scale;
  /// The factors of y and of Ds, before they are squared.
  double added;
  double removed;
  double floor;
};

template <typename T>
CACUTE_VECTORIZED SecantForms forms_on_host(const T* s, const T* y, const T* d, std::int64_t size) {
  double step_dot_change = 0;
  double step_form = 0;
  double change_form = 0;
  double sum = 0;
#pragma omp simd reduction(+ : step_dot_change, step_form, change_form, sum)
  for (std::int64_t i = 0; i < size; ++i) {
    step_dot_change += static_cast<double>(s[i]) * y[i];
    step_form += static_cast<double>(s[i]) * d[i] * s[i];
    change_form += static_cast<double>(y[i]) / d[i] * y[i];
    sum += d[i];
  }
  return {step_dot_change, step_form, change_form, sum / static_cast<double>(size)};
}

template <typename T>
CACUTE_VECTORIZED void refine_on_host(const T* s, const T* y, const T* d, Refinement by,
                                      std::int64_t size, T* out) {
#pragma omp simd
  for (std::int64_t i = 0; i < size; ++i) {
    const double added = by.added * y[i];
    const double removed = by.removed * d[i] * s[i];
    const double value = by.scale * d[i] + added * added - removed * removed;
    out[i] = static_cast<T>(value > by.floor ? value : by.floor);
  }
}

}  // namespace

SecantForms secant_forms(const at::Tensor& step, const at::Tensor& change,
                         const at::Tensor& diagonal) {
  if (step.is_cpu()) {
    return AT_DISPATCH_FLOATING_TYPES(step.scalar_type(), "secant_forms", [&] {
      return forms_on_host(step.data_ptr<scalar_t>(), change.data_ptr<scalar_t>(),
                           diagonal.data_ptr<scalar_t>(), step.numel());
    });
  }
  const std::vector<double> values =
      read_all({detail::dot(step, change), detail::dot(step, step * diagonal),
                detail::dot(change, change / diagonal), diagonal.mean()});
  return {values[0], values[1], values[2], values[3]};
}

at::Tensor refined_diagonal(const at::Tensor& step, const at::Tensor& change,
                            const at::Tensor& diagonal, const SecantForms& forms) {
  const double scale = forms.change_form / forms.step_dot_change;
  const Refinement by{scale, 1 / std::sqrt(forms.step_dot_change),
                      std::sqrt(scale) / std::sqrt(forms.step_form),
                      scale * forms.diagonal_mean * std::sqrt(epsilon(step.scalar_type()))};
  if (step.is_cpu()) {
    at::Tensor out = blank_like(diagonal);
    AT_DISPATCH_FLOATING_TYPES(step.scalar_type(), "refined_diagonal", [&] {
      refine_on_host(step.data_ptr<scalar_t>(), change.data_ptr<scalar_t>(),
                     diagonal.data_ptr<scalar_t>(), by, step.numel(), out.data_ptr<scalar_t>());
    });
    return out;
  }
  const at::Tensor added = change * by.added;
  const at::Tensor removed = (step * diagonal).mul_(by.removed);
  return (diagonal * scale)
      .addcmul_(added, added)
      .addcmul_(removed, removed, -1)
      .clamp_min_(by.floor);
}

}  // namespace cacute::detail
