#include "optimality/surroundings.h"

#include <utility>

#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// A ladder starts no further out than this share of x.
constexpr double kLongestFirstRung = 1e-4;
/// It ends well past where the model rises, but between these multiples of x, or of 1.
constexpr double kShortestLastRung = 1e2;
constexpr double kLongestLastRung = 1e12;
/// A scan goes by half decades, so many each way.
constexpr int kScanSteps = 24;

}  // namespace

at::Tensor sizes_of(const at::Tensor& x) {
  return x.abs().masked_fill_(x.abs().lt(1e-250), 1);
}

bool Surroundings::Section::is_level(const Ladder& side, const Ladder& other) {
  // A bound that is much nearer than the rise on the other side shows nothing.
  return side.outcome() == Ladder::Outcome::Level ||
         (side.outcome() == Ladder::Outcome::Bound && side.level_length() > other.rise_length());
}

Surroundings::Surroundings(LossSurface& surface, PerFit least_falls, PerFit least_rises)
    : surface_(surface),
      model_(surface.model()),
      least_falls_(std::move(least_falls)),
      least_rises_(std::move(least_rises)),
      falls_(least_falls_.size()),
      lowest_points_(model_.x.clone()) {}

PerFit Surroundings::changes_at(const at::Tensor& points, const Fits& fits, const PerFit& margins) {
  const at::Tensor inside = model_.limits.of(fits).project(points);
  PerFit changes = surface_.losses_at(inside, fits);
  // Far along a valley, huge terms cancel, and their rounding would pass for a change.
  const PerFit stiffnesses = model_.curvatures.defined()
                                 ? row_dots(rows_of(model_.curvatures, fits).abs() * inside, inside)
                                 : items_at(model_.stiffnesses, fits);
  for (std::size_t row = 0; row < fits.size(); ++row) {
    const std::int64_t fit = fits[row];
    // A loss of −∞ is the logarithm of something that has underflowed.
    changes[row] = changes[row] == -std::numeric_limits<double>::infinity()
                       ? std::nan("")
                       : changes[row] - model_.losses[fit];
    if (std::abs(changes[row]) <
        rounding_of_loss(model_.losses[fit], stiffnesses[row], model_.epsilon)) {
      changes[row] = 0;
    }
    if (-changes[row] > std::max(falls_[fit], margins[fit])) {
      falls_[fit] = -changes[row];
      lowest_points_[fit].copy_(inside[static_cast<std::int64_t>(row)]);
    }
  }
  return changes;
}

std::vector<Surroundings::Section> Surroundings::sections(const at::Tensor& directions,
                                                          const PerFit& curvatures,
                                                          const Fits& fits) {
  const at::Tensor sizes = sizes_of(rows_of(model_.x, fits));
  const PerFit slopes = row_dots(rows_of(model_.gradients, fits), directions);
  const PerFit own_lengths = to_doubles((sizes / directions.abs()).amin(1));
  const PerFit unit_lengths = to_doubles((sizes.clamp_min(1) / directions.abs()).amin(1));
  // Shorter ones would move no entry.
  const PerFit least_lengths = to_doubles(
      (rows_of(model_.x, fits).abs().clamp_min(1e-100) * model_.epsilon / directions.abs())
          .amin(1));
  std::vector<Section> sections;
  sections.reserve(fits.size());
  for (std::size_t row = 0; row < fits.size(); ++row) {
    const double slope = std::abs(slopes[row]);
    const double curvature = std::abs(curvatures[row]);
    const double own = own_lengths[row];
    // Where the model first falls or rises. The true curvature may be far higher than the model's.
    const double rise_length =
        curvature > 0 ? 2 * std::sqrt(least_rises_[fits[row]] / curvature) : 0;
    const double first =
        std::min(2 * least_falls_[fits[row]] / slope,
                 curvature > 0 ? std::min(rise_length, kLongestFirstRung * unit_lengths[row])
                               : kLongestFirstRung * own);
    const double last =
        std::clamp(50 * rise_length / unit_lengths[row], kShortestLastRung, kLongestLastRung);
    const Ladder ladder({std::max(first, least_lengths[row]), last * unit_lengths[row],
                         std::sqrt(model_.epsilon) * own, least_falls_[fits[row]],
                         least_rises_[fits[row]]});
    sections.push_back(
        {ladder, ladder, slope > 0 ? std::min(slope * slope / (2 * curvature), slope * own) : 0});
  }
  for (const auto& [side, sign] : {std::pair(&Section::along, 1), {&Section::against, -1}}) {
    std::vector<Ladder*> ladders;
    ladders.reserve(sections.size());
    for (Section& section : sections) {
      ladders.push_back(&(section.*side));
    }
    climb(ladders, directions * sign, fits);
  }
  return sections;
}

void Surroundings::climb(std::vector<Ladder*> ladders, const at::Tensor& directions,
                         const Fits& fits) {
  Fits climbing = fits;
  at::Tensor origins = rows_of(model_.x, fits);
  at::Tensor rays = directions.nan_to_num(0.0, 0.0, 0.0);
  at::Tensor last_points = origins;
  while (!climbing.empty()) {
    PerFit lengths;
    for (const Ladder* ladder : ladders) {
      lengths.push_back(std::isfinite(ladder->length()) ? ladder->length() : 0);
    }
    const at::Tensor wishes = at::addcmul(origins, rays, as_column(lengths, rays));
    const at::Tensor points = model_.limits.of(climbing).project(wishes);
    const PerFit are_blocked =
        model_.limits.exist() ? to_doubles(points.eq(last_points).all(1) & points.ne(wishes).any(1))
                              : PerFit(climbing.size());
    const PerFit changes = changes_at(points, climbing, least_falls_);
    const Fits rows = rows_where(climbing.size(), [&](std::size_t row) {
      if (are_blocked[row] != 0) {
        ladders[row]->meet_bound();
      } else {
        ladders[row]->note(changes[row]);
      }
      return ladders[row]->outcome() == Ladder::Outcome::Unknown;
    });
    if (rows.empty()) {
      return;
    }
    climbing = items_at(climbing, rows);
    ladders = items_at(ladders, rows);
    origins = rows_of(origins, rows);
    rays = rows_of(rays, rows);
    last_points = rows_of(points, rows);
  }
}

std::vector<Surroundings::Scan> Surroundings::scan(const at::Tensor& is_marked, const Fits& fits) {
  const at::Tensor x = rows_of(model_.x, fits);
  std::vector<Scan> scans(fits.size());
  for (int step = -kScanSteps; step <= kScanSteps; ++step) {
    const at::Tensor points = at::where(is_marked, x * std::pow(10, step / 2.0), x);
    const PerFit changes = changes_at(points, fits, least_rises_);
    for (std::size_t row = 0; row < fits.size(); ++row) {
      double& largest = step < 0 ? scans[row].inwards : scans[row].outwards;
      largest = std::fmax(largest, std::abs(changes[row]));
    }
  }
  return scans;
}

}  // namespace cacute::detail
