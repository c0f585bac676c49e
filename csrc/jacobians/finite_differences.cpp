#include "jacobians/finite_differences.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <map>
#include <utility>

#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// Fits the parabola through the residuals at x and at two probes, which have gone `a` and `b` from
/// it. If one has not moved, or is NaN, the line through the other.
void fit_parabola(const double* here, const double* at_a, const double* at_b, double a, double b,
                  Stencil& stencil) {
  const auto size = static_cast<std::int64_t>(stencil.slopes.size());
  double* slopes = stencil.slopes.data();
  double* curvatures = stencil.curvatures.data();
  const double over_a = 1 / a;
  const double over_b = 1 / b;
  const double over_gap = 1 / (b - a);
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (std::int64_t i = 0; i < size; ++i) {
    const double by_a = (at_a[i] - here[i]) * over_a;
    const double half_curvature = ((at_b[i] - here[i]) * over_b - by_a) * over_gap;
    slopes[i] = by_a - half_curvature * a;
    curvatures[i] = 2 * half_curvature;
    sum += slopes[i];
  }
  for (std::int64_t i = 0; i < size && !std::isfinite(sum); ++i) {
    if (!std::isfinite(here[i]) || (a == 0 && b == 0)) {
      slopes[i] = curvatures[i] = 0;
    } else if (!std::isfinite(slopes[i])) {
      const double by_a = (at_a[i] - here[i]) * over_a;
      slopes[i] = std::isfinite(by_a) ? by_a : (at_b[i] - here[i]) * over_b;
      curvatures[i] = std::numeric_limits<double>::quiet_NaN();
    }
  }
}

double size_or_one(double entry) {
  return std::abs(entry) > 1e-250 ? std::abs(entry) : 1;
}

}  // namespace

FiniteDifferences::FiniteDifferences(Recorder& recorder, at::Tensor x, const at::Tensor& residuals)
    : recorder_(recorder),
      x_(std::move(x)),
      fits_(x_.size(0)),
      n_(x_.size(1)),
      m_(residuals.size(1)),
      host_x_(on_host(x_)),
      residuals_(on_host(residuals)),
      limits_(recorder.limits().on_host()),
      point_(host_x_.data_ptr<double>()),
      norms_(finite_row_norms(residuals_)),
      share_(std::cbrt(recorder.epsilon())),
      least_share_(4 * recorder.function().epsilon()) {}

double FiniteDifferences::room(std::int64_t fit, std::int64_t j, double sign) const {
  if (!limits_.exist()) {
    return std::numeric_limits<double>::infinity();
  }
  const at::Tensor& bound = sign > 0 ? limits_.upper : limits_.lower;
  return std::abs(bound.data_ptr<double>()[fit * n_ + j] - entry(fit, j));
}

double FiniteDifferences::first_step(std::int64_t fit, std::int64_t j) const {
  const KnownStep* known = recorder_.known_step(fit, j);
  const double size = size_or_one(entry(fit, j));
  return known != nullptr ? std::max(known->step, least_share_ * std::abs(entry(fit, j)))
                          : size * share_;
}

at::Tensor FiniteDifferences::residuals_at(at::Tensor& point) {
  const at::Tensor rounded = recorder_.function().rounded(beside(limits_.project(point), x_));
  point = on_host(rounded);
  return on_host(recorder_.try_at(rounded, x_, /*needs_graph=*/false));
}

FiniteDifferences::Probe FiniteDifferences::probe(std::int64_t j, const PerFit& offsets) {
  at::Tensor point = host_rows(fits_, n_);
  auto* entries = point.data_ptr<double>();
  std::copy_n(point_, fits_ * n_, entries);
  for (std::int64_t fit = 0; fit < fits_; ++fit) {
    entries[fit * n_ + j] += offsets[fit];
  }
  Probe probe{residuals_at(point), PerFit(fits_)};
  entries = point.data_ptr<double>();
  for (std::int64_t fit = 0; fit < fits_; ++fit) {
    probe.runs[fit] = entries[fit * n_ + j] - entry(fit, j);
  }
  return probe;
}

template <typename Receive>
void FiniteDifferences::take_stencils(std::int64_t j, const PerFit& steps, const Receive& receive) {
  PerFit near(fits_);
  PerFit far(fits_);
  for (std::int64_t fit = 0; fit < fits_; ++fit) {
    const double above = room(fit, j, 1);
    const double below = room(fit, j, -1);
    const bool is_central = std::min(above, below) >= steps[fit];
    near[fit] = is_central ? steps[fit]
                           : std::copysign(std::min(steps[fit], std::max(above, below) / 2),
                                           above >= below ? 1 : -1);
    far[fit] = near[fit] * (is_central ? -1 : 2);
  }
  const Probe a = probe(j, near);
  const Probe b = probe(j, far);
  const double* here = residuals_.data_ptr<double>();
  const double* at_a = a.residuals.data_ptr<double>();
  const double* at_b = b.residuals.data_ptr<double>();
  Stencil stencil{0, std::vector<double>(m_), std::vector<double>(m_)};
  for (std::int64_t fit = 0; fit < fits_; ++fit) {
    if (steps[fit] > 0) {
      const std::int64_t row = fit * m_;
      stencil.step = std::abs(near[fit]);
      fit_parabola(here + row, at_a + row, at_b + row, a.runs[fit], b.runs[fit], stencil);
      receive(fit, stencil);
    }
  }
}

Jacobian FiniteDifferences::columns(const std::vector<std::int64_t>& entries) {
  const auto count = static_cast<std::int64_t>(entries.size());
  const at::Tensor matrix = at::empty({fits_, count, m_}, at::kDouble);
  auto* slopes = matrix.data_ptr<double>();
  std::vector<Response> responses(fits_ * count);
  // The sizes of the terms that the residuals are made of tell their rounding.
  PerFit signals = norms_;
  PerFit steps(fits_);
  for (std::int64_t k = 0; k < count; ++k) {
    const std::int64_t j = entries[k];
    for (std::int64_t fit = 0; fit < fits_; ++fit) {
      steps[fit] = first_step(fit, j);
    }
    take_stencils(j, steps, [&](std::int64_t fit, const Stencil& stencil) {
      std::copy_n(stencil.slopes.begin(), m_, slopes + (fit * count + k) * m_);
      const Response& response = responses[fit * count + k] = Response::of(stencil);
      // This passes over a NaN.
      signals[fit] =
          std::max(signals[fit], response.first / stencil.step * std::abs(entry(fit, j)));
    });
  }
  const double epsilon = recorder_.epsilon();
  PerFit errors(fits_);
  for (std::int64_t k = 0; k < count; ++k) {
    Fits unsound;
    for (std::int64_t fit = 0; fit < fits_; ++fit) {
      const Response& response = responses[fit * count + k];
      const double noise = epsilon * signals[fit];
      const KnownStep* known = recorder_.known_step(fit, entries[k]);
      if (const double error = response.error(noise); error <= std::sqrt(epsilon)) {
        errors[fit] = std::max(errors[fit], error);
      } else if (known != nullptr && response.resembles(known->response, noise)) {
        errors[fit] = std::max(errors[fit], known->error);
      } else if (room(fit, entries[k], 1) + room(fit, entries[k], -1) > 0) {
        unsound.push_back(fit);
      }
    }
    if (!unsound.empty()) {
      search_steps(entries[k], unsound, slopes + k * m_, count * m_, errors);
    }
  }
  Jacobian jacobian = Jacobian::of_matrix(beside(matrix, x_), share_ * share_);
  jacobian.errors = std::move(errors);
  return jacobian;
}

void FiniteDifferences::search_steps(std::int64_t j, const Fits& fits, double* slopes,
                                     std::int64_t stride, PerFit& errors) {
  const double epsilon = recorder_.epsilon();
  PerFit steps(fits_);
  for (const std::int64_t fit : fits) {
    steps[fit] = first_step(fit, j);
  }
  std::map<std::int64_t, StepSearch> searches;
  const auto note = [&](std::int64_t fit, const Stencil& stencil) {
    const double size = std::abs(entry(fit, j));
    // An entry far below its true size may be in the units of the residuals.
    const double longest = 1e3 * std::max({size, 1.0, norms_[fit] * std::sqrt(epsilon)});
    const StepSearch::Setting setting{
        std::max(least_share_ * size, epsilon * epsilon * stencil.step),
        std::min(longest, std::max(room(fit, j, 1), room(fit, j, -1)) / 2), epsilon,
        epsilon * norms_[fit]};
    const auto [search, is_new] = searches.try_emplace(fit, stencil, setting);
    if (!is_new) {
      search->second.note(stencil);
    }
    steps[fit] = search->second.next_step();
  };
  while (std::any_of(steps.begin(), steps.end(), [](double step) { return step > 0; })) {
    take_stencils(j, steps, note);
  }
  for (const auto& [fit, search] : searches) {
    const Stencil& best = search.best();
    std::copy_n(best.slopes.begin(), m_, slopes + fit * stride);
    errors[fit] = std::max(errors[fit], search.error());
    recorder_.note_step(fit, j, {best.step, Response::of(best), search.error()});
  }
}

Jacobian FiniteDifferences::rough_columns() {
  const at::Tensor matrix = at::empty({1, n_, m_}, at::kDouble);
  const double* here = residuals_.data_ptr<double>();
  auto* slopes = matrix.data_ptr<double>();
  for (std::int64_t j = 0; j < n_; ++j, slopes += m_) {
    const double step = first_step(0, j) * std::sqrt(share_);
    const Probe moved = probe(j, {room(0, j, 1) >= step ? step : -step});
    const double* there = moved.residuals.data_ptr<double>();
    double square = 0;
    for (std::int64_t i = 0; i < m_; ++i) {
      square += (there[i] - here[i]) * (there[i] - here[i]);
      slopes[i] = (there[i] - here[i]) / moved.runs[0];
    }
    if (!std::isnormal(square) || std::sqrt(square) < 1e3 * recorder_.epsilon() * norms_[0]) {
      return {};
    }
  }
  Jacobian jacobian = Jacobian::of_matrix(beside(matrix, x_), share_ * share_);
  jacobian.is_rough = true;
  return jacobian;
}

// A second derivative has its balance further out than the first. The step grows from the first
// one's, and the one at which the curvature changes least is kept.
std::pair<double, double> FiniteDifferences::curvature_step(std::int64_t j) {
  constexpr int kMostSteps = 8;
  constexpr double kStride = 4;
  const double good = 10 * std::sqrt(recorder_.epsilon());
  const double longest = (room(0, j, 1) + room(0, j, -1)) / 4;
  double step = std::min(first_step(0, j), longest);
  double best_step = step;
  double least_change = 1;
  double last = 0;
  for (int count = 0; count < kMostSteps && step > 0 && step <= longest && least_change > good;
       ++count) {
    double curvature = 0;
    take_stencils(j, {step}, [&](std::int64_t /*fit*/, const Stencil& stencil) {
      curvature = stencil.curvatures[0];
    });
    const double change = std::abs(std::exchange(last, curvature) / curvature - 1);
    if (change < least_change) {
      least_change = change;
      best_step = step / 2;
    } else if (!(change < 10 * least_change)) {
      break;
    }
    step *= kStride;
  }
  return {best_step, least_change};
}

Jacobian FiniteDifferences::hessian() {
  columns(all_fits(n_));
  at::Tensor steps = host_rows(1, n_);
  double precision = std::sqrt(recorder_.epsilon());
  for (std::int64_t j = 0; j < n_; ++j) {
    const auto [step, error] = curvature_step(j);
    steps.data_ptr<double>()[j] = step;
    // Where no two steps agree, the loss has no curvature to be wrong about.
    precision = std::max(precision, error < 0.1 ? error / 30 : 0);
  }
  at::Tensor centre =
      limits_.exist() ? at::clamp(host_x_, limits_.lower + steps, limits_.upper - steps) : host_x_;
  const double middle = read(residuals_at(centre));
  // Steps that the function's dtype can take exactly.
  const std::vector<double> step =
      to_doubles(on_host(recorder_.function().rounded(beside(centre + steps, x_))) - centre);
  // The loss on both sides of the centre, with entry i moved by so many of its steps and j by one.
  const auto both_sides = [&](std::int64_t i, double steps_of_i, std::int64_t j) {
    double sum = -2 * middle;
    for (const double sign : {1.0, -1.0}) {
      at::Tensor point = centre.clone();
      point.data_ptr<double>()[i] += sign * steps_of_i * step[i];
      point.data_ptr<double>()[j] += sign * step[j];
      sum += read(residuals_at(point));
    }
    return sum;
  };
  const at::Tensor matrix = at::zeros({1, n_, n_}, at::kDouble);
  auto* entries = matrix.data_ptr<double>();
  for (std::int64_t i = 0; i < n_; ++i) {
    for (std::int64_t j = 0; j <= i; ++j) {
      if (step[i] > 0 && step[j] > 0) {
        const double second =
            i == j ? both_sides(i, 0, j) : (both_sides(i, 1, j) - both_sides(i, -1, j)) / 4;
        entries[i * n_ + j] = entries[j * n_ + i] = second / step[i] / step[j];
      }
    }
  }
  return Jacobian::of_matrix(beside(matrix, x_), precision);
}

at::Tensor FiniteDifferences::change_along(const at::Tensor& step) {
  at::Tensor point = host_x_ + step;
  return (residuals_at(point) - residuals_).masked_fill_(residuals_.isfinite().logical_not(), 0);
}

at::Tensor FiniteDifferences::times(const at::Tensor& v) {
  const at::Tensor direction = on_host(v);
  // No entry moves by more than a share of its size, or of a typical one if it lies near zero.
  const at::Tensor sizes = host_x_.abs().masked_fill_(host_x_.eq(0), 1);
  const at::Tensor reach =
      (at::maximum(sizes, std::get<0>(sizes.median(1, true))).clamp_min_(1e-3) / direction.abs())
          .amin(1, true)
          .nan_to_num_(1.0, 1.0, 1.0) *
      share_;
  at::Tensor sum = at::zeros_like(residuals_);
  at::Tensor run = at::zeros_like(reach);
  for (const double sign : {1.0, -1.0}) {
    const at::Tensor step = limits_.project(host_x_ + direction * (sign * reach)) - host_x_;
    const at::Tensor change = change_along(step);
    const at::Tensor is_outside = change.sum(1, true).isfinite().logical_not();
    sum.add_(change.masked_fill(is_outside, 0), sign);
    run.add_(((step * direction).sum(1, true) / direction.square().sum(1, true))
                 .masked_fill_(is_outside, 0),
             sign);
  }
  // Bounds that fix the entries leave no run, and so does a direction of zeros.
  return beside((sum / run).masked_fill_(run.nan_to_num().eq(0), 0), x_);
}

PerFit FiniteDifferences::response_to(const at::Tensor& marked) {
  const at::Tensor step =
      host_x_.abs().clamp_min_(1) * share_ * probe_vector(n_, 3, host_x_).abs() * on_host(marked);
  return row_norms(
      change_along(limits_.exist() ? at::where(host_x_.ge(limits_.upper), -step, step) : step));
}

}  // namespace cacute::detail
