#include "least_squares/sum_of_squares.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <utility>

#include "jacobians/graph_views.h"

namespace cacute::detail {
namespace {

/// A weight of 0 leaves a residual out, also one that is NaN.
at::Tensor weighted(const at::Tensor& values, const at::Tensor& weights) {
  return weights.defined() ? (values * weights).masked_fill_(weights.eq(0), 0) : values;
}

}  // namespace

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

at::Tensor SumOfSquares::as_seen(const at::Tensor& residuals, const at::Tensor& x,
                                 const Fits* fits) const {
  const at::Tensor seen = terms_.loss.softened(weighted(
      residuals, fits != nullptr ? rows_of(terms_.root_weights, *fits) : terms_.root_weights));
  return terms_.root_decays.defined() ? at::cat({seen, terms_.root_decays * x}, 1) : seen;
}

at::Tensor SumOfSquares::residuals(const at::Tensor& x) {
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

Jacobian SumOfSquares::jacobian(const at::Tensor& x, Linearizer::Quality quality) {
  const at::Tensor slopes =
      terms_.loss.is_linear() ? at::Tensor() : terms_.loss.slopes(weighted_at(x));
  return with_decay(with_rows_scaled(linearizer_.at(x, quality), slopes));
}

Jacobian SumOfSquares::root_of_hessian(const at::Tensor& x) {
  routes_.prefers_matrix = true;
  const at::Tensor roots =
      terms_.loss.is_linear() ? at::Tensor() : terms_.loss.root_curvatures(weighted_at(x));
  return with_rows_scaled(linearizer_.at(x), roots);
}

Jacobian SumOfSquares::with_rows_scaled(Jacobian jacobian, const at::Tensor& factors) const {
  const at::Tensor scales =
      factors.defined() ? weighted(factors, terms_.root_weights) : terms_.root_weights;
  if (!scales.defined()) {
    return jacobian;
  }
  if (jacobian.is_matrix()) {
    Jacobian scaled =
        Jacobian::of_matrix(weighted(jacobian.columns, scales.unsqueeze(1)), jacobian.precision);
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
}

}  // namespace cacute::detail
