#include "least_squares/observed_information.h"

#include <cmath>

#include "least_squares/damped_system.h"
#include "libtorch/operators.h"
#include "losses/poisson_loss.h"

namespace cacute::detail {
namespace {

/// A step for each entry, as a share of its standard error that balances the rounding of a second
/// difference against its bias. Two of them together stay within the bounds.
at::Tensor curvature_steps(const Recorder& recorder, const at::Tensor& x,
                           const at::Tensor& hessians) {
  constexpr double kLongestShift = 0.3;
  const at::Tensor lengths = hessians.diagonal(0, 1, 2).sqrt();
  const at::Tensor noise = ((x * lengths).norm(2, 1, true) + 1) * recorder.epsilon();
  at::Tensor steps =
      ((10 * noise.pow(1.0 / 3)).clamp_max_(kLongestShift) / lengths).nan_to_num_(0.0, 0.0, 0.0);
  const Limits& limits = recorder.limits();
  if (limits.exist()) {
    const at::Tensor above = limits.upper - x;
    steps = at::where(above.ge(steps.minimum(x - limits.lower)), steps, -steps);
  }
  return recorder.function().rounded(limits.project(x + steps)) - x;
}

}  // namespace

at::Tensor observed_information(SumOfSquares& problem, const at::Tensor& x, const Tangent& tangent,
                                const Jacobian& root) {
  const std::int64_t count = x.size(0);
  const std::int64_t n = x.size(1);
  const Fits all = all_fits(count);
  const SumOfSquares::Terms& terms = problem.terms();
  // A weight of 0 leaves 0/0.
  const at::Tensor factors =
      weighted(poisson_root_curvatures(tangent.values, terms.counts), terms.root_weights)
          .div_(tangent.slopes)
          .nan_to_num_();
  RareChecks checks;
  const at::Tensor grams =
      system_for(Jacobian::of_matrix(root.columns * factors.unsqueeze(1), root.precision), checks)
          ->gram(all);
  const at::Tensor steps = curvature_steps(problem.recorder(), x, grams);

  // The rest is the curvature of Σ cᵢμᵢ(x), where the cᵢ are the costs' slopes at x.
  const at::Tensor pulls = tangent.residuals * tangent.slopes;
  Reading reading;
  at::Tensor hessians;
  at::Tensor lengths;
  at::Tensor forecasts;
  PerFit here;
  std::vector<PerFit> there(n * n);
  reading.add(grams, hessians);
  reading.add(steps, lengths);
  reading.add((root.columns * tangent.residuals.unsqueeze(1)).sum(2) * steps, forecasts);
  read_dots(reading, pulls, tangent.values, here);
  for (std::int64_t j = 0; j < n; ++j) {
    for (std::int64_t i = 0; i <= j; ++i) {
      const at::Tensor point = x.clone();
      point.select(1, j).add_(steps.select(1, j));
      if (i < j) {
        point.select(1, i).add_(steps.select(1, i));
      }
      read_dots(reading, pulls,
                problem.try_at(problem.limits().project(point), x, all, /*may_be_accepted=*/false),
                there[j * n + i]);
    }
  }
  reading.finish();

  for (std::int64_t fit = 0; fit < count; ++fit) {
    const double* step = lengths.data_ptr<double>() + fit * n;
    const double* forecast = forecasts.data_ptr<double>() + fit * n;
    double* hessian = hessians.data_ptr<double>() + fit * n * n;
    const auto change = [&](std::int64_t i, std::int64_t j) {
      return there[j * n + i][fit] - here[fit];
    };
    for (std::int64_t j = 0; j < n; ++j) {
      for (std::int64_t i = 0; i <= j; ++i) {
        const double bend =
            i == j ? 2 * (change(j, j) - forecast[j]) : change(i, j) - change(i, i) - change(j, j);
        hessian[j * n + i] += step[i] != 0 && step[j] != 0 ? bend / step[i] / step[j] : 0;
        hessian[i * n + j] = hessian[j * n + i];
      }
    }
  }
  return hessians;
}

}  // namespace cacute::detail
