#include "optimality/lost_parameters.h"

#include <ATen/ATen.h>

#include <array>

#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// The sizes at which a parameter is tried, to see whether it counts anywhere. 0 stands for its
/// own.
constexpr std::array kTrialSizes{0.0, 1.0, 30.0, 0.03, 1e3, 1e-3, 1e-6, 1e6, 1e-9, 1e9, 1e12};
/// A Jacobian's rank can be trusted only at the first few.
constexpr std::size_t kModerateSizes = 6;

}  // namespace

LostParameters::LostParameters(LossSurface& surface, Surroundings& around, const Flatness& flatness)
    : surface_(surface),
      model_(surface.model()),
      around_(around),
      flatness_(flatness),
      failures_(model_.losses.size()),
      revivals_(model_.x.clone()) {}

at::Tensor LostParameters::generic_points(const at::Tensor& is_marked, double size,
                                          const Fits& fits) const {
  const at::Tensor x = rows_of(model_.x, fits);
  const at::Tensor moved = (size > 0 ? at::full_like(x, size) : sizes_of(x)).copysign(x) *
                           probe_vector(x.size(1), 6, x).abs();
  const Limits limits = model_.limits.of(fits);
  const at::Tensor inside = limits.project(moved);
  return at::where(rows_of(is_marked, fits),
                   at::where(inside.eq(x), limits.project(2 * x - moved), inside), x);
}

void LostParameters::judge_idle_axes(Fits fits) {
  for (std::size_t trial = 0; trial < kTrialSizes.size() && !fits.empty(); ++trial) {
    const at::Tensor points =
        generic_points(flatness_.is_weak | flatness_.is_held, kTrialSizes.at(trial), fits);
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
}

void LostParameters::judge_valleys(const Fits& fits) {
  if (fits.empty()) {
    return;
  }
  const std::vector<Surroundings::Scan> scans =
      around_.scan(rows_of(flatness_.is_in_valley, fits), fits);
  const at::Tensor is_left_out = flatness_.is_held | flatness_.is_idle;
  const PerFit left_out = to_doubles(is_left_out.sum(1));
  for (std::size_t trial = 0; trial < kModerateSizes; ++trial) {
    const at::Tensor points = generic_points(flatness_.is_in_valley, kTrialSizes.at(trial), fits);
    const PerFit nullities = surface_.nullities_at(points, rows_of(is_left_out, fits), fits);
    for (std::size_t row = 0; row < fits.size(); ++row) {
      const std::int64_t fit = fits[row];
      if (nullities.empty()
              ? looks_like_runaway(fit, scans[row])
              : nullities[row] < std::max(flatness_.nullities[fit], left_out[fit] + 1)) {
        fail(fit, Reason::Merged, points[static_cast<std::int64_t>(row)]) =
            places_of_marks(flatness_.is_in_valley[fit]);
      }
    }
  }
}

// Without ranks, two signs are left. The loss is level outwards alone, and changes as the
// parameters shrink. Or they cancel each other over many digits.
bool LostParameters::looks_like_runaway(std::int64_t fit, const Surroundings::Scan& scan) const {
  const Flatness::Valleys& valleys = flatness_.valleys[fit];
  const double least_rise = around_.least_rises()[fit];
  const double loss = std::abs(model_.losses[fit]);
  const bool is_open = valleys.is_any_open || scan.outwards <= least_rise;
  const bool cancels = loss > rounding_of_loss(loss, model_.stiffnesses[fit], model_.epsilon) &&
                       model_.stiffnesses[fit] > loss * std::min(1e10, 1 / model_.epsilon);
  return (is_open && scan.inwards > least_rise) || (valleys.is_any_curved && cancels);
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
