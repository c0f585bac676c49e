#include "optimality/residual_surface.h"

#include <algorithm>
#include <utility>

#include "least_squares/damped_system.h"
#include "libtorch/operators.h"
#include "optimality/optimality_check.h"
#include "vectors/algebra.h"
#include "vectors/box.h"

namespace cacute::detail {
namespace {

Spectrum spectrum_without(const Jacobian& jacobian, const at::Tensor& is_left_out,
                          const PerFit& precisions) {
  const at::Tensor marks = uploaded(is_left_out, jacobian.columns.device()).unsqueeze(2);
  return spectrum_of_gram(without(marks, jacobian.columns), precisions).on_host();
}

}  // namespace

ResidualSurface::ResidualSurface(SumOfSquares& problem, at::Tensor x)
    : problem_(problem),
      x_(std::move(x)),
      tangent_(problem.tangent_at(problem.values(x_))),
      jacobian_(problem.jacobian(x_, tangent_, Linearizer::Quality::Checked)) {
  const at::Tensor& residuals = tangent_.residuals;
  const at::Tensor lengths = jacobian_.column_norms(residuals);
  const at::Tensor gradients = jacobian_.is_matrix()
                                   ? at::bmm(jacobian_.columns, residuals.unsqueeze(2)).squeeze(2)
                                   : jacobian_.transposed_times(residuals);
  model_.x = on_host(x_);
  model_.limits = problem.limits().on_host();
  model_.losses = losses_of(tangent_.values, all_fits(x_.size(0)));
  model_.gradients = on_host(gradients);
  model_.stiffnesses = row_dots(x_ * lengths, x_ * lengths);
  model_.epsilon = problem.recorder().epsilon();
  if (jacobian_.is_matrix() && x_.size(1) <= kMostExaminedParameters) {
    model_.curvatures = on_host(lengths).square();
  } else {
    model_.newton_steps = on_host(newton_steps(lengths));
  }
}

at::Tensor ResidualSurface::newton_steps(const at::Tensor& lengths) const {
  at::Tensor units = lengths.reciprocal().nan_to_num_(0.0, 0.0, 0.0);
  if (const Limits& limits = problem_.limits(); limits.exist()) {
    units = without(held_by_bounds(x_, beside(model_.gradients, x_), limits.lower, limits.upper),
                    units);
  }
  RareChecks checks;
  const std::unique_ptr<DampedSystem> system = system_for(jacobian_, checks);
  const Fits all = all_fits(x_.size(0));
  // Only so much damping that the Jacobian's rounding cannot steer the step.
  system->factor(units, PerFit(all.size(), 100 * jacobian_.precision), all);
  return system->solve(tangent_.residuals, all);
}

std::vector<bool> ResidualSurface::are_solved() {
  const Fits all = all_fits(x_.size(0));
  const PerFit largest = to_doubles(tangent_.residuals.abs().amax(1));
  std::vector<bool> are_solved(all.size());
  const Fits small = fits_where(all, [&](std::int64_t fit) {
    const double loss = model_.losses[fit];
    // A sum of squares may have underflowed to 0.
    are_solved[fit] = (problem_.terms().counts.defined() ? loss : largest[fit]) == 0;
    return std::isnormal(loss) &&
           loss <= 10 * rounding_of_loss(loss, model_.stiffnesses[fit], model_.epsilon);
  });
  if (!small.empty()) {
    // Huge terms that cancel have a huge rounding too. Without them, the size of the data shows.
    const PerFit bare =
        losses_at(model_.limits.of(small).project(rows_of(model_.x, small) * 1e-6), small);
    for (std::size_t row = 0; row < small.size(); ++row) {
      are_solved[small[row]] = model_.losses[small[row]] <= model_.epsilon * bare[row];
    }
  }
  return are_solved;
}

Spectrum ResidualSurface::spectrum(const at::Tensor& is_left_out) {
  return spectrum_without(jacobian_, is_left_out, jacobian_.precisions());
}

at::Tensor ResidualSurface::as_given(const at::Tensor& points) const {
  return problem_.recorder().function().rounded(beside(points, x_));
}

PerFit ResidualSurface::losses_of(const at::Tensor& values, const Fits& fits) const {
  PerFit losses;
  Reading reading;
  problem_.read_losses(reading, values, fits, losses);
  reading.finish();
  return losses;
}

PerFit ResidualSurface::losses_at(const at::Tensor& points, const Fits& fits) {
  return losses_of(problem_.try_at(as_given(points), x_, fits, /*may_be_accepted=*/false), fits);
}

at::Tensor ResidualSurface::gradients_at(const at::Tensor& points, const Fits& fits) {
  const at::Tensor residuals =
      tangent_.at(problem_.try_at(as_given(points), x_, fits, /*may_be_accepted=*/false), fits);
  return on_host(at::bmm(rows_of(jacobian_.columns, fits), residuals.unsqueeze(2)).squeeze(2));
}

PerFit ResidualSurface::nullities_at(const at::Tensor& points, const at::Tensor& is_left_out,
                                     const Fits& fits) {
  // The other fits stay where they are, and so do those whose point is outside the domain.
  const PerFit losses = losses_at(points, fits);
  const at::Tensor is_inside = as_column(losses, points).isfinite();
  const at::Tensor all =
      with_rows(model_.x, fits, at::where(is_inside, points, rows_of(model_.x, fits)));
  problem_.recorder().forget_steps();
  const at::Tensor x = as_given(all);
  const Jacobian jacobian =
      problem_.jacobian(x, problem_.tangent_at(problem_.values(x)), Linearizer::Quality::Usual);
  // A rank must be clear to count, since these points are far from where the function is used.
  PerFit precisions = jacobian.precisions();
  for (double& precision : precisions) {
    precision = std::max(10 * precision, 300 * model_.epsilon);
  }
  const Spectrum spectrum = spectrum_without(
      jacobian, with_rows(at::zeros_like(all, at::kBool), fits, is_left_out), precisions);
  return to_doubles(
      rows_of(spectrum.is_null, fits).sum(1, true).masked_fill(~is_inside, all.size(1)));
}

}  // namespace cacute::detail
