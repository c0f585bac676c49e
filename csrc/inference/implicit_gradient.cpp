#include "inference/implicit_gradient.h"

#include <ATen/core/grad_mode.h>
#include <fmt/format.h>
#include <torch/csrc/autograd/autograd.h>

#include "gradients/failures.h"
#include "gradients/graph_survey.h"
#include "libtorch/dispatch_modes.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

[[noreturn]] void fail_backward(const std::string& reason) {
  throw c10::Error("cacute: cannot take a gradient through " + reason, /*backtrace=*/{});
}

at::Tensor gradient_by(const at::Tensor& leaf, const at::Tensor& output, const at::Tensor& seed,
                       bool with_graph) {
  return torch::autograd::grad({output}, {leaf}, {seed}, /*retain_graph=*/true, with_graph,
                               /*allow_unused=*/true)[0];
}

/// g, with its graph. Undefined if autograd cannot give that.
at::Tensor differentiable_gradient(const at::Tensor& leaf, const Dependence& loss) {
  if (!loss.output.requires_grad()) {
    return {};
  }
  try {
    const OpaqueBackwardWatch watch(survey_graph(loss.output));
    const at::Tensor gradient = gradient_by(leaf, loss.output, loss.slopes, /*with_graph=*/true);
    const bool is_whole = gradient.defined() && gradient.requires_grad() && !watch.found() &&
                          !has_error_node({gradient});
    return is_whole ? gradient : at::Tensor();
  } catch (const std::exception& error) {
    if (!may_be_caused_by(error, Cause::MissingDerivative)) {
      throw;
    }
  }
  return {};
}

/// Turns the gradient u of x into that of g, which is −H⁻¹u.
struct Adjoint {
  at::Tensor operator()(const at::Tensor& u) const {
    if (at::GradMode::is_enabled()) {
      fail_backward("a fit with create_graph=True. It has only a first derivative.");
    }
    if (!u.defined() || read(u.ne(0).any()) == 0) {
      return u;
    }
    const NoAutocastGuard no_autocast;
    check_fits(u);
    const at::Tensor wanted = rows_of(u, fits).masked_fill(is_held, 0);
    const at::Tensor is_left_out = is_held | wanted.eq(0).all(1, /*keepdim=*/true);
    const at::Tensor hessian =
        hessians().masked_fill_(is_left_out.unsqueeze(1) | is_left_out.unsqueeze(2), 0);
    hessian.diagonal(0, 1, 2).masked_fill_(is_left_out, 1);
    const at::Tensor units = hessian.diagonal(0, 1, 2).rsqrt().unsqueeze(2);
    const auto [factor, errors] = at::linalg_cholesky_ex(hessian * units * units.mT());
    const at::Tensor is_regular =
        errors.eq(0) & factor.diagonal(0, 1, 2).amin(1).square().gt(100 * epsilon);
    if (const Fits singular = places_of_marks(~is_regular); !singular.empty()) {
      fail_backward(fmt::format(
          "fit {}. Its Hessian is singular, so the data do not determine all of its parameters.",
          fits[singular[0]]));
    }
    const at::Tensor step = at::cholesky_solve(wanted.unsqueeze(2) * units, factor) * units;
    return with_rows(at::zeros_like(u), fits, -step.squeeze(2));
  }

  void check_fits(const at::Tensor& u) const {
    for (const std::int64_t fit : places_of_marks(u.ne(0).any(1))) {
      if (const auto failure = failures.find(fit); failure != failures.end()) {
        fail_backward(fmt::format("fit {}, which did not converge. {}", fit, failure->second));
      }
    }
    if (!gradient.defined()) {
      fail_backward(
          "this fit. That needs autograd's second derivatives of its function, so write that in "
          "torch alone, without item, detach or torch.compile.");
    }
  }

  /// The fits are independent, so one pass gives a row of each.
  at::Tensor hessians() const {
    Tensors rows;
    for (std::int64_t j = 0; j < leaf.size(1); ++j) {
      const at::Tensor seed = unit_rows(leaf, j);
      const at::Tensor row = gradient_by(leaf, gradient, seed, /*with_graph=*/false);
      rows.push_back(row.defined() ? row : at::zeros_like(seed));
    }
    return at::stack(rows, 1);
  }

  Fits fits;
  std::map<std::int64_t, std::string> failures;
  /// These have the rows of `fits`.
  at::Tensor leaf;
  at::Tensor gradient;
  at::Tensor is_held;
  double epsilon;
};

}  // namespace

at::Tensor with_implicit_gradient(const Stationary& point,
                                  const std::function<Dependence(const at::Tensor&)>& evaluate) {
  const auto on_bounds = [&](const at::Tensor& x, const Fits& fits) {
    const Limits bounds = point.bounds.of(fits);
    return !bounds.exist()
               ? x
               : at::where(rows_of(point.is_at_lower, fits), bounds.lower,
                           at::where(rows_of(point.is_at_upper, fits), bounds.upper, x));
  };
  Adjoint adjoint{point.fits,
                  point.failures,
                  rows_of(point.x, point.fits).clone().requires_grad_(),
                  {},
                  rows_of(point.is_at_lower | point.is_at_upper, point.fits),
                  epsilon(point.x.scalar_type())};
  if (!point.fits.empty() && !point.has_wrong_derivative) {
    const Dependence loss = evaluate(on_bounds(adjoint.leaf, point.fits));
    adjoint.epsilon = std::max(adjoint.epsilon, epsilon(loss.output.scalar_type()));
    adjoint.gradient = differentiable_gradient(adjoint.leaf, loss);
  }
  // It is 0, and passes its gradient on to g.
  const at::Tensor change =
      adjoint.gradient.defined()
          ? with_rows(at::zeros_like(point.x), point.fits,
                      (adjoint.gradient - adjoint.gradient.detach()).nan_to_num())
          : at::zeros_like(point.x).requires_grad_().clone();
  change.register_hook(std::move(adjoint));
  return on_bounds(point.x + change, all_fits(point.x.size(0)));
}

}  // namespace cacute::detail
