#include "optimality/lost_parameters.h"

#include <array>

#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// The function is asked with its parameters at their own sizes, at each of these, and then at so
/// many mixtures of sizes and signs.
constexpr std::array kTrialSizes{1.0, 30.0, 0.03, 1e3, 1e-3, 1e-6, 1e6, 1e-9, 1e9, 1e12};
constexpr std::size_t kMixedTrials = 20;
constexpr std::size_t kTrials = 1 + kTrialSizes.size() + kMixedTrials;

at::Tensor trial_values(const at::Tensor& x, std::size_t trial) {
  const at::Tensor shares = probe_vector(x.size(1), 6 + trial, x);
  if (trial <= kTrialSizes.size()) {
    const at::Tensor sizes = trial == 0 ? sizes_of(x) : at::full_like(x, kTrialSizes.at(trial - 1));
    return sizes.copysign(x) * shares.abs();
  }
  const at::Tensor exponents = 2 * (shares.abs() - 1);
  if (trial % 2 == 0) {
    return at::pow(10, 8 * exponents).copysign(shares).expand_as(x);
  }
  // A height that is tiny beside the data hides the rest in the rounding, so these stay nearer.
  return sizes_of(x).copysign(x) * at::pow(10, 2 * exponents);
}

}  // namespace

LostParameters::LostParameters(LossSurface& surface, Surroundings& around, const Flatness& flatness)
    : surface_(surface),
      model_(surface.model()),
      around_(around),
      flatness_(flatness),
      failures_(model_.losses.size()),
      revivals_(model_.x.clone()) {}

at::Tensor LostParameters::generic_points(const at::Tensor& is_marked, std::size_t trial,
                                          const Fits& fits) const {
  const at::Tensor x = rows_of(model_.x, fits);
  const at::Tensor moved = trial_values(x, trial);
  const Limits limits = model_.limits.of(fits);
  const at::Tensor inside = limits.project(moved);
  return at::where(rows_of(is_marked, fits),
                   at::where(inside.eq(x), limits.project(2 * x - moved), inside), x);
}

void LostParameters::judge_idle_axes(Fits fits) {
  for (std::size_t trial = 0; trial < kTrials && !fits.empty(); ++trial) {
    const at::Tensor points = generic_points(flatness_.is_weak | flatness_.is_held, trial, fits);
    const PerFit losses = surface_.losses_at(points, fits);
    for (const std::int64_t j : places_of_marks(rows_of(flatness_.is_idle, fits).any(0))) {
      const at::Tensor moved = points.clone();
      moved.select(1, j).mul_(0.7);
      const PerFit others = surface_.losses_at(model_.limits.of(fits).project(moved), fits);
      for (std::size_t row = 0; row < fits.size(); ++row) {
        const double least = std::pow(model_.epsilon, 0.75) * std::abs(losses[row]);
        if (flatness_.is_idle.accessor<bool, 2>()[fits[row]][j] &&
            std::abs(others[row] - losses[row]) >
                std::max(least, around_.least_rises()[fits[row]])) {
          fail(fits[row], Reason::Died, points[static_cast<std::int64_t>(row)]).push_back(j);
        }
      }
    }
    fits = fits_where(fits, [&](std::int64_t fit) { return !failures_[fit]; });
  }
  for (const std::int64_t fit : fits) {
    for (const std::int64_t j :
         places_of_marks(flatness_.is_idle[fit] & flatness_.has_responded[fit])) {
      fail(fit, Reason::Died, model_.x[fit]).push_back(j);
    }
  }
}

void LostParameters::judge_valleys(Fits fits) {
  if (fits.empty()) {
    return;
  }
  const auto blame = [&](std::int64_t fit, const at::Tensor& revival) {
    fail(fit, Reason::Merged, revival) = places_of_marks(flatness_.is_in_valley[fit]);
  };
  const std::vector<Surroundings::Scan> scans =
      around_.scan(rows_of(flatness_.is_in_valley, fits), fits);
  const std::vector<bool> cancel = cancel_each_other(fits);
  const at::Tensor nearby = generic_points(flatness_.is_in_valley, 0, fits);
  for (std::size_t row = 0; row < fits.size(); ++row) {
    const Flatness::Valleys& valleys = flatness_.valleys[fits[row]];
    const double least_rise = around_.least_rises()[fits[row]];
    // The loss is level outwards alone, and changes as the parameters shrink.
    const bool is_open = (valleys.is_any_open || scans[row].outwards <= least_rise) &&
                         scans[row].inwards > least_rise;
    if ((valleys.is_any_curved && cancel[row]) || (is_open && !surface_.has_ranks())) {
      blame(fits[row], nearby[static_cast<std::int64_t>(row)]);
    }
  }
  const at::Tensor is_left_out = flatness_.is_held | flatness_.is_idle;
  const PerFit left_out = to_doubles(is_left_out.sum(1));
  for (std::size_t trial = 0; trial < kTrials && surface_.has_ranks(); ++trial) {
    fits = fits_where(fits, [&](std::int64_t fit) { return !failures_[fit]; });
    if (fits.empty()) {
      return;
    }
    // A huge argument, as of a sine, is rounded so coarsely that the rank would seem higher.
    const at::Tensor largest = (1.5 * rows_of(model_.x, fits).abs()).clamp_min_(1e3);
    const at::Tensor points =
        generic_points(trial == 0 ? flatness_.is_in_valley : ~is_left_out, trial, fits)
            .clamp(-largest, largest);
    const PerFit nullities = surface_.nullities_at(points, rows_of(is_left_out, fits), fits);
    for (std::size_t row = 0; row < fits.size(); ++row) {
      if (nullities[row] < std::max(flatness_.nullities[fits[row]], left_out[fits[row]] + 1)) {
        blame(fits[row], points[static_cast<std::int64_t>(row)]);
      }
    }
  }
}

std::vector<bool> LostParameters::cancel_each_other(const Fits& fits) {
  const at::Tensor x = rows_of(model_.x, fits);
  const PerFit terms = to_doubles(
      (rows_of(model_.curvatures, fits).abs() * x.square() * rows_of(flatness_.is_in_valley, fits))
          .amax(1));
  // With next to no parameters, a sum of squares shows the size of its data. Another loss shows
  // only how well they are fitted, which may be far smaller.
  const bool shows_data = surface_.has_ranks();
  const PerFit bare = shows_data
                          ? surface_.losses_at(model_.limits.of(fits).project(x * 1e-6), fits)
                          : PerFit(fits.size());
  const double most = shows_data ? 1e6 : std::min(1e10, 1 / model_.epsilon);
  std::vector<bool> cancel(fits.size());
  for (std::size_t row = 0; row < fits.size(); ++row) {
    const double loss = std::abs(model_.losses[fits[row]]);
    cancel[row] = loss > rounding_of_loss(loss, model_.stiffnesses[fits[row]], model_.epsilon) &&
                  terms[row] > most * std::fmax(loss, bare[row]);
  }
  return cancel;
}

std::vector<std::int64_t>& LostParameters::fail(std::int64_t fit, Reason reason,
                                                const at::Tensor& revival) {
  std::optional<Ending>& failure = failures_[fit];
  if (!failure) {
    failure = {reason};
    revivals_[fit].copy_(revival);
  }
  return failure->parameters;
}

}  // namespace cacute::detail
