#include "objectives/given_gradients.h"

#include "base/errors.h"
#include "gradients/failures.h"

namespace cacute::detail {
namespace {

template <typename Work>
auto with_second_derivative(const char* method, const Work& work) {
  try {
    return work();
  } catch (const c10::Error& error) {
    if (!may_be_caused_by(error, Cause::MissingDerivative)) {
      throw;
    }
    refuse(
        "{}: the loss has no second derivative ({}); pass a closure to step, so that the "
        "curvature can come from a difference of gradients",
        method, headline(error));
  }
}

}  // namespace

at::Tensor GivenGradients::loss() {
  refuse("{}: stay_finite evaluates the loss again, so step needs a closure that returns it",
         method_);
}

std::optional<Tensors> GivenGradients::hessian_product(const Tensors& v) {
  return with_second_derivative(method_,
                                [&] { return graph_.hessian_product(parameters_.leaves(), v); });
}

at::Tensor GivenGradients::curvature_along(const Tensors& v) {
  return with_second_derivative(method_,
                                [&] { return graph_.curvature_along(parameters_.leaves(), v); });
}

}  // namespace cacute::detail
