#include "inference/profile.h"

#include <cacute/options.h>
#include <cacute/report.h>

#include <array>
#include <cmath>

#include "base/errors.h"
#include "inference/crossing.h"
#include "inference/quantiles.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute {

const char* to_string(IntervalEnd end) {
  constexpr std::array kNames{"closed", "open", "bound", "edge", "unknown"};
  return kNames.at(static_cast<std::size_t>(end));
}

namespace detail {
namespace {

/// A side is open once it has passed so many times the parameter's size and its error.
constexpr double kHorizon = 1e6;
/// A loss may be off by this share of the rise without changing an interval to speak of.
constexpr double kHarmlessShare = 1e-2;

class Profile {
 public:
  Profile(const Optima& optima, const Refit& refit, std::int64_t entry, double level)
      : optima_(optima),
        refit_(refit),
        entry_(entry),
        x_(on_host(optima.x)),
        limits_(optima.limits.on_host()),
        centres_(to_doubles(x_.select(1, entry))),
        quantiles_(two_sided_quantiles(level, optima.freedoms)),
        variances_(centres_.size()),
        slopes_(at::zeros_like(x_)),
        converged_(rows_where(centres_.size(), [&](std::size_t fit) {
          return optima.summaries[fit].has_converged;
        })) {
    if (optima.covariance.defined()) {
      const at::Tensor column = on_host(optima.covariance.select(2, entry));
      variances_ = to_doubles(column.select(1, entry));
      slopes_ = (column / column.narrow(1, entry, 1)).nan_to_num_(0.0, 0.0, 0.0);
    }
    slopes_.select(1, entry).fill_(1);
  }

  std::vector<Interval> intervals() const {
    check_function_is_unchanged();
    const std::vector<Crossing> below = side(-1);
    const std::vector<Crossing> above = side(1);
    std::vector<Interval> all(centres_.size(), {StepReport::kUnknown, StepReport::kUnknown,
                                                IntervalEnd::Unknown, IntervalEnd::Unknown});
    for (std::size_t row = 0; row < converged_.size(); ++row) {
      const std::int64_t fit = converged_[row];
      const IntervalEnd lower = below[row].end().value_or(IntervalEnd::Unknown);
      const IntervalEnd upper = above[row].end().value_or(IntervalEnd::Unknown);
      // A lower loss on one side puts the other in doubt too.
      if (lower != IntervalEnd::Unknown && upper != IntervalEnd::Unknown) {
        all[fit] = {value_at(fit, -1, below[row]), value_at(fit, 1, above[row]), lower, upper};
      }
    }
    return all;
  }

 private:
  double loss(std::int64_t fit) const { return optima_.summaries[fit].loss; }

  double rise(std::int64_t fit) const {
    const double freedom = optima_.freedoms[fit];
    const double variance = std::isinf(freedom) ? 1 : 2 * loss(fit) / freedom;
    return freedom > 0 ? variance * quantiles_[fit] * quantiles_[fit] / 2 : Range::kInfinity;
  }

  /// A difference from the fit's loss that means nothing.
  double slack(std::int64_t fit) const {
    const double epsilon = optima_.epsilon;
    return kHarmlessShare * rise(fit) + 100 * epsilon * std::abs(loss(fit)) +
           1e4 * epsilon * epsilon * std::abs(optima_.summaries[fit].initial_loss);
  }

  double bound(std::int64_t fit, double sign) const {
    const at::Tensor& bounds = sign < 0 ? limits_.lower : limits_.upper;
    return limits_.exist() ? bounds.data_ptr<double>()[fit * x_.size(1) + entry_]
                           : sign * Range::kInfinity;
  }

  double value_at(std::int64_t fit, double sign, const Crossing& crossing) const {
    return crossing.end() == IntervalEnd::Bound ? bound(fit, sign)
                                                : centres_[fit] + sign * crossing.distance();
  }

  void check_function_is_unchanged() const {
    if (converged_.empty()) {
      return;
    }
    const Refitted again = refit_(rows_of(x_, converged_), converged_, entry_);
    for (std::size_t row = 0; row < converged_.size(); ++row) {
      const std::int64_t fit = converged_[row];
      const double now = again.summaries[row].initial_loss;
      if (!(std::abs(now - loss(fit)) <= slack(fit))) {
        refuse(
            "interval: the function or its data have changed since the fit, whose loss was {} and "
            "is now {}. Take the interval before they change",
            loss(fit), now);
      }
    }
  }

  Crossing first_crossing(std::int64_t fit, double sign) const {
    const double size = centres_[fit] != 0 ? std::abs(centres_[fit]) : 1;
    const double error = quantiles_[fit] * std::sqrt(variances_[fit]);
    const double first = std::isnormal(error) ? error : size / 10;
    Crossing crossing(first, std::abs(bound(fit, sign) - centres_[fit]), -sign * centres_[fit],
                      kHorizon * std::max(size, first));
    if (rise(fit) == 0) {
      crossing.finish(IntervalEnd::Closed, 0);
    }
    return crossing;
  }

  /// A crossing for each fit that has converged. They advance together, as one batch.
  std::vector<Crossing> side(double sign) const {
    std::vector<Crossing> crossings;
    crossings.reserve(converged_.size());
    for (const std::int64_t fit : converged_) {
      crossings.push_back(first_crossing(fit, sign));
    }
    at::Tensor inner = rows_of(x_, converged_);
    at::Tensor slopes = rows_of(slopes_, converged_);
    for (;;) {
      const Fits rows =
          rows_where(crossings.size(), [&](std::size_t row) { return !crossings[row].end(); });
      if (rows.empty()) {
        return crossings;
      }
      const Fits fits = items_at(converged_, rows);
      PerFit steps;
      for (const std::int64_t row : rows) {
        steps.push_back(sign * (crossings[row].distance() - crossings[row].inner_distance()));
      }
      const at::Tensor origins = rows_of(inner, rows);
      const at::Tensor starts = origins + as_column(steps, x_) * rows_of(slopes, rows);
      const Refitted ends = try_refit(refit_, limits_.of(fits).project(starts), fits, entry_);
      const Fits inside = rows_where(rows.size(), [&](std::size_t i) {
        return note(crossings[rows[i]], fits[i], ends.summaries[i].loss);
      });
      const at::Tensor secants =
          ((ends.x - origins) / as_column(steps, x_)).nan_to_num_(0.0, 0.0, 0.0);
      secants.select(1, entry_).fill_(1);
      inner = with_rows(inner, items_at(rows, inside), rows_of(ends.x, inside));
      slopes = with_rows(slopes, items_at(rows, inside), rows_of(secants, inside));
    }
  }

  bool note(Crossing& crossing, std::int64_t fit, double new_loss) const {
    const double change = new_loss - loss(fit);
    if (change < -slack(fit)) {
      crossing.finish(IntervalEnd::Unknown, 0);
      return false;
    }
    return crossing.note(change < 0 ? 0 : std::sqrt(change / rise(fit)));
  }

  const Optima& optima_;
  const Refit& refit_;
  std::int64_t entry_;
  at::Tensor x_;
  Limits limits_;
  PerFit centres_;
  PerFit quantiles_;
  PerFit variances_;
  /// How all entries follow the one that is held.
  at::Tensor slopes_;
  Fits converged_;
};

}  // namespace

Profiler profiler_of(Optima optima, Refit refit) {
  return [optima = std::move(optima), refit = std::move(refit)](std::int64_t entry, double level) {
    if (entry < 0 || entry >= optima.x.size(1)) {
      refuse("interval: the entry must be from 0 to {}, got {}", optima.x.size(1) - 1, entry);
    }
    return Profile(optima, refit, entry, level).intervals();
  };
}

}  // namespace detail
}  // namespace cacute
