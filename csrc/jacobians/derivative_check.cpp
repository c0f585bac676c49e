#include "jacobians/derivative_check.h"

#include <algorithm>
#include <cmath>

#include "libtorch/operators.h"
#include "probes/remainders.h"

namespace cacute::detail {
namespace {

constexpr std::int64_t kCheckedFits = 8;
/// Taylor's test takes so many steps, from this multiple of the first probe down.
constexpr int kTaylorSteps = 8;
constexpr double kLongestTaylorStep = 64;

Fits spread_over(std::int64_t fits) {
  Fits sample(std::min(fits, kCheckedFits));
  const auto count = static_cast<std::int64_t>(sample.size());
  for (std::int64_t i = 0; i < count; ++i) {
    sample[i] = i * fits / count;
  }
  return sample;
}

/// A short step to which each column adds about as much, so that none can hide behind another. All
/// tensors are on the host.
at::Tensor balanced_step(const at::Tensor& x, const at::Tensor& lengths, const PerFit& norms,
                         const Limits& limits, double epsilon) {
  const std::int64_t n = x.size(1);
  const at::Tensor shares = probe_vector(n, 4, x);
  at::Tensor step = host_rows(x.size(0), n);
  std::vector<double> terms(n);
  for (std::int64_t fit = 0; fit < x.size(0); ++fit) {
    const double* entry = x.data_ptr<double>() + fit * n;
    const double* length = lengths.data_ptr<double>() + fit * n;
    for (std::int64_t j = 0; j < n; ++j) {
      terms[j] = std::isfinite(length[j]) ? length[j] * std::abs(entry[j]) : 0;
    }
    std::nth_element(terms.begin(), terms.begin() + (n - 1) / 2, terms.end());
    const double signal = std::max(norms[fit], terms[(n - 1) / 2]);
    for (std::int64_t j = 0; j < n; ++j) {
      const double size = std::fmin(std::max(std::abs(entry[j]), 1.0), signal / length[j]);
      double move = 10 * std::sqrt(epsilon) * size * shares.data_ptr<double>()[j];
      if (limits.exist()) {
        const double above = limits.upper.data_ptr<double>()[fit * n + j] - entry[j];
        const double below = entry[j] - limits.lower.data_ptr<double>()[fit * n + j];
        move = std::copysign(std::min(std::abs(move), std::max(above, below) / kLongestTaylorStep),
                             above == below ? move : above - below);
      }
      step.data_ptr<double>()[fit * n + j] = move;
    }
  }
  return step;
}

bool disagrees_in_all_rows(Recorder& recorder, const at::Tensor& x, const at::Tensor& residuals,
                           const Jacobian& jacobian) {
  at::Tensor host_x;
  at::Tensor lengths;
  at::Tensor here;
  Reading reading;
  reading.add(x, host_x);
  reading.add(jacobian.column_norms(residuals), lengths);
  reading.add(residuals, here);
  reading.finish();
  const double epsilon = recorder.epsilon();
  const at::Tensor step = beside(
      balanced_step(host_x, lengths, finite_row_norms(here), recorder.limits().on_host(), epsilon),
      x);

  const std::int64_t m = residuals.size(1);
  std::vector<double> change(m);
  std::vector<double> forecast(m);
  // Leaves the two for each fit in turn, and calls `receive` with it.
  const auto probe = [&](double share, const auto& receive) {
    const at::Tensor point =
        recorder.function().rounded(recorder.limits().project(at::add(x, step, share)));
    const at::Tensor taken = difference(point, x);
    at::Tensor products;
    at::Tensor there;
    reading.add(jacobian.is_matrix() ? at::bmm(taken.unsqueeze(1), jacobian.columns)
                                     : jacobian.times(taken),
                products);
    reading.add(recorder.try_at(point, x, /*needs_graph=*/false), there);
    reading.finish();
    const double* before = here.data_ptr<double>();
    const double* after = there.data_ptr<double>();
    const double* product = products.data_ptr<double>();
    for (std::int64_t fit = 0; fit < x.size(0); ++fit, before += m, after += m, product += m) {
      for (std::int64_t i = 0; i < m; ++i) {
        // A residual that is NaN at x itself has a weight of 0.
        change[i] = std::isfinite(before[i]) ? after[i] - before[i] : 0;
        forecast[i] = std::isfinite(before[i]) ? product[i] : 0;
      }
      receive(fit);
    }
  };
  for (const double share : {1.0, 1.0 / 32}) {
    bool are_close = true;
    probe(share, [&](std::int64_t /*fit*/) {
      are_close = are_close && Remainders::is_close(change, forecast, epsilon);
    });
    if (are_close) {
      return false;
    }
  }
  std::vector<Remainders> tests(x.size(0));
  for (int count = 0; count < kTaylorSteps; ++count) {
    probe(kLongestTaylorStep / std::pow(Remainders::kStride, count),
          [&](std::int64_t fit) { tests[fit].note(change, forecast, epsilon); });
  }
  return std::any_of(tests.begin(), tests.end(), std::mem_fn(&Remainders::shows_wrong_derivative));
}

}  // namespace

bool disagrees_with_function(Recorder& recorder, const at::Tensor& x, const at::Tensor& residuals,
                             const Jacobian& jacobian) {
  if (x.size(0) == 1) {
    return disagrees_in_all_rows(recorder, x, residuals, jacobian);
  }
  const Fits sample = spread_over(x.size(0));
  Recorder part = recorder.of(sample);
  return disagrees_in_all_rows(
      part, rows_of(x, sample), rows_of(residuals, sample),
      Jacobian::of_matrix(rows_of(jacobian.columns, sample), jacobian.precision));
}

at::Tensor point_beside(const Recorder& recorder, const at::Tensor& x) {
  const Limits& limits = recorder.limits();
  const at::Tensor shares =
      probe_vector(x.numel(), 5, x).view(x.sizes()) * std::pow(recorder.epsilon(), 1.0 / 6);
  // An entry that is next to 0 has no size to go by, but keeps its sign.
  at::Tensor step = at::where(x.abs().lt(1e-12), shares.copysign(x), shares * x);
  if (limits.exist()) {
    step = at::where(limits.project(x + step).eq(x), -step, step);
  }
  return recorder.function().rounded(limits.project(x + step));
}

}  // namespace cacute::detail
