#include "least_squares/sum_of_squares.h"

#include <algorithm>
#include <utility>

#include "jacobians/graph_views.h"
#include "libtorch/operators.h"
#include "losses/poisson_loss.h"

namespace cacute::detail {

at::Tensor weighted(const at::Tensor& values, const at::Tensor& weights) {
  return weights.defined() ? (values * weights).masked_fill_(weights.eq(0), 0) : values;
}

at::Tensor Tangent::at(const at::Tensor& there, const Fits& fits) const {
  return slopes.defined() ? at::addcmul(rows_of(residuals, fits), rows_of(slopes, fits),
                                        there - rows_of(values, fits))
                          : there;
}

std::int64_t SumOfSquares::most_entries(double max_memory) {
  // The matrix, a scaled copy, its Gram matrix and a factorisation, in float64.
  constexpr double kBytesPerEntry = 5 * sizeof(double);
  return static_cast<std::int64_t>(std::min(max_memory / kBytesPerEntry, 1e18));
}

SumOfSquares::SumOfSquares(Recorder recorder, Routes& routes, double max_memory, Terms terms)
    : recorder_(std::move(recorder)),
      routes_(routes),
      linearizer_(recorder_, routes, {most_entries(max_memory), terms.root_decays.defined()}),
      terms_(std::move(terms)) {}

at::Tensor SumOfSquares::as_seen(const at::Tensor& output, const at::Tensor& x,
                                 const Fits* fits) const {
  const at::Tensor roots =
      fits != nullptr ? rows_of(terms_.root_weights, *fits) : terms_.root_weights;
  if (terms_.counts.defined()) {
    return roots.defined() ? output.masked_fill(roots.eq(0), 0) : output;
  }
  const at::Tensor seen = terms_.loss.softened(weighted(output, roots));
  return terms_.root_decays.defined() ? at::cat({seen, terms_.root_decays * x}, 1) : seen;
}

at::Tensor SumOfSquares::values(const at::Tensor& x) {
  return as_seen(recorder_.at(x, linearizer_.needs_graph()).residuals(), x, nullptr);
}

at::Tensor SumOfSquares::try_at(const at::Tensor& x, const at::Tensor& origin, const Fits& fits,
                                bool may_be_accepted) {
  if (x.size(0) < origin.size(0)) {
    return as_seen(recorder_.of(fits).try_at(x, rows_of(origin, fits), false), x, &fits);
  }
  // If the trial is accepted, its graph gives the next Jacobian.
  const bool keeps_graph =
      may_be_accepted && linearizer_.needs_graph() && recorder_.function().has_graph_in_trials();
  return as_seen(recorder_.try_at(x, origin, keeps_graph), x, nullptr);
}

at::Tensor SumOfSquares::weighted_at(const at::Tensor& x) {
  return weighted(recorder_.at(x, linearizer_.needs_graph()).residuals(), terms_.root_weights);
}

void SumOfSquares::read_losses(Reading& reading, const at::Tensor& values, const Fits& fits,
                               PerFit& losses) const {
  if (!terms_.counts.defined()) {
    detail::read_losses(reading, values, losses);
    return;
  }
  const at::Tensor costs = poisson_costs(values, rows_of(terms_.counts, fits));
  const at::Tensor roots = rows_of(terms_.root_weights, fits);
  const at::Tensor terms = roots.defined() ? costs * roots.square() : costs;
  // Means just below 0 take a little off, and a loss is never negative.
  reading.add(terms.mv(terms.new_ones({terms.size(1)})).clamp_min_(0),
              [&losses](const at::Tensor& sums) { losses = to_doubles(sums); });
}

Tangent SumOfSquares::tangent_at(const at::Tensor& values) const {
  if (!terms_.counts.defined()) {
    return {values, values, {}};
  }
  const at::Tensor roots = poisson_root_weights(values, terms_.counts);
  return {weighted(poisson_slopes(values, terms_.counts).div_(roots), terms_.root_weights), values,
          weighted(roots, terms_.root_weights)};
}

Jacobian SumOfSquares::jacobian(const at::Tensor& x, const Tangent& tangent,
                                Linearizer::Quality quality) {
  at::Tensor scales = tangent.slopes.defined() ? tangent.slopes : terms_.root_weights;
  if (!terms_.loss.is_linear()) {
    scales = weighted(terms_.loss.slopes(weighted_at(x)), scales);
  }
  return with_decay(with_rows_scaled(linearizer_.at(x, quality), scales));
}

Jacobian SumOfSquares::root_of_hessian(const at::Tensor& x, const Tangent& tangent) {
  routes_.prefers_matrix = true;
  at::Tensor scales = tangent.slopes.defined() ? tangent.slopes : terms_.root_weights;
  if (!terms_.loss.is_linear()) {
    scales = weighted(terms_.loss.root_curvatures(weighted_at(x)), scales);
  }
  return with_rows_scaled(linearizer_.at(x), scales);
}

Jacobian SumOfSquares::with_rows_scaled(Jacobian jacobian, const at::Tensor& scales) const {
  if (!scales.defined()) {
    return jacobian;
  }
  if (jacobian.is_matrix()) {
    const at::Tensor rows = scales.unsqueeze(1);
    Jacobian scaled = Jacobian::of_matrix(
        terms_.root_weights.defined() ? weighted(jacobian.columns, rows) : jacobian.columns * rows,
        jacobian.precision);
    scaled.errors = std::move(jacobian.errors);
    scaled.is_rough = jacobian.is_rough;
    return scaled;
  }
  return Jacobian::of_products(
      [times = jacobian.times, scales](const at::Tensor& v) { return weighted(times(v), scales); },
      [pull = jacobian.transposed_times, scales](const at::Tensor& u) { return pull(u * scales); },
      jacobian.precision);
}

Jacobian SumOfSquares::with_decay(Jacobian jacobian) const {
  const at::Tensor& roots = terms_.root_decays;
  if (!roots.defined()) {
    return jacobian;
  }
  if (jacobian.is_matrix()) {
    return Jacobian::of_matrix(at::cat({jacobian.columns, at::diag_embed(roots)}, 2),
                               jacobian.precision);
  }
  return Jacobian::of_products(
      [times = jacobian.times, roots](const at::Tensor& v) {
        return at::cat({times(v), roots * v}, 1);
      },
      [pull = jacobian.transposed_times, roots](const at::Tensor& u) {
        const std::int64_t own = u.size(1) - roots.size(1);
        return pull(u.slice(1, 0, own)) + roots * u.slice(1, own);
      },
      jacobian.precision);
}

std::vector<std::int64_t> SumOfSquares::network_entries(const at::Tensor& x) {
  constexpr std::int64_t kSmallestNetwork = 16;
  if (recorder_.function().is_batch() || x.size(1) < kSmallestNetwork ||
      !linearizer_.needs_graph()) {
    return {};
  }
  return detail::network_entries(recorder_.at(x, /*needs_graph=*/true).call(), x.size(1));
}

void SumOfSquares::keep(const Fits& fits) {
  recorder_.keep(fits);
  terms_.root_weights = rows_of(terms_.root_weights, fits);
  terms_.counts = rows_of(terms_.counts, fits);
}

}  // namespace cacute::detail
