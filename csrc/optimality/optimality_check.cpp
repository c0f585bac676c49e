#include "optimality/optimality_check.h"

#include <optional>

#include "libtorch/operators.h"
#include "optimality/clear_minimum.h"
#include "optimality/lost_parameters.h"
#include "optimality/surroundings.h"
#include "vectors/algebra.h"
#include "vectors/box.h"

namespace cacute::detail {
namespace {

using Outcome = Ladder::Outcome;
using Section = Surroundings::Section;

/// A parameter takes part in a direction from this share of its largest entry on.
constexpr double kLeastPart = 0.1;
/// Below this eigenvalue, parameters nearly stand in for each other.
constexpr double kCollinear = 1e-4;
/// So many steps bring a probe back down to the floor of a curved valley.
constexpr int kValleyCorrections = 3;

PerFit column_of(const at::Tensor& rows, std::int64_t j, const Fits& fits) {
  return to_doubles(rows_of(rows.select(1, j), fits));
}

class Examination {
 public:
  Examination(LossSurface& surface, const Criteria& criteria)
      : surface_(surface),
        model_(surface.model()),
        criteria_(criteria),
        x_(model_.x),
        all_(all_fits(x_.size(0))),
        around_(surface, for_each(&Examination::tolerance), for_each(&Examination::least_rise)),
        flatness_{held_entries(),
                  no_marks(),
                  no_marks(),
                  no_marks(),
                  no_marks(),
                  std::vector<Flatness::Valleys>(all_.size()),
                  {}},
        lost_(surface, around_, flatness_),
        findings_(all_.size()),
        is_solved_(surface.are_solved()) {}

  OptimalityResults run() {
    try_zeros();
    if (model_.curvatures.defined()) {
      follow_weak_axes();
      follow_model(newton_steps(surface_.spectrum(left_out())));
      follow_eigenvectors();
      follow_all_axes();
      lost_.judge_idle_axes(open_fits_with(flatness_.is_idle.any(1)));
      lost_.judge_valleys(
          open_fits([&](std::int64_t fit) { return flatness_.valleys[fit].exist; }));
    } else {
      follow_model(model_.newton_steps);
    }
    OptimalityResults results{{}, lost_.revivals()};
    for (const std::int64_t fit : all_) {
      results.endings.push_back(ending_of(fit));
      if (around_.fall(fit) > 0) {
        results.next[fit].copy_(around_.lowest_points()[fit]);
      }
    }
    return results;
  }

 private:
  struct Finding {
    /// Of a Newton step.
    double gain = 0;
    /// Set if the user's `gtol` or `xtol` is met.
    std::optional<Ending> within_tolerance;
    /// What the model promises along a direction that a kink or the domain's edge blocks.
    double blocked_promise = 0;
  };

  double noise(std::int64_t fit) const {
    return rounding_of_loss(model_.losses[fit], model_.stiffnesses[fit], model_.epsilon);
  }
  double tolerance(std::int64_t fit) const {
    return std::max(noise(fit), criteria_.ftol * std::abs(model_.losses[fit]));
  }
  /// A loose `ftol` must not make a parameter look dead.
  double least_rise(std::int64_t fit) const {
    return kClearRise * std::min(tolerance(fit), noise(fit) + 1e-8 * std::abs(model_.losses[fit]));
  }
  double half_loss(std::int64_t fit) const { return std::abs(model_.losses[fit]) / 2; }
  PerFit for_each(double (Examination::*figure)(std::int64_t) const) const {
    PerFit figures;
    for (const std::int64_t fit : all_) {
      figures.push_back((this->*figure)(fit));
    }
    return figures;
  }
  /// Those for which no lower point has been found, and that pass the test.
  template <typename Test>
  Fits open_fits(const Test& test) const {
    return fits_where(all_, [&](std::int64_t fit) {
      return !is_solved_[fit] && around_.fall(fit) == 0 && test(fit);
    });
  }
  Fits open_fits_with(const at::Tensor& marks) const {
    const PerFit are_marked = to_doubles(marks);
    return open_fits([&](std::int64_t fit) { return are_marked[fit] != 0; });
  }

  at::Tensor no_marks() const { return at::zeros_like(x_, at::kBool); }
  at::Tensor left_out() const { return flatness_.is_held | flatness_.is_idle; }

  /// Fixed, or pressed against a bound that is too near to gain by.
  at::Tensor held_entries() const {
    const Limits& limits = model_.limits;
    if (!limits.exist()) {
      return no_marks();
    }
    const at::Tensor& gradients = model_.gradients;
    const at::Tensor gains =
        (x_ - at::where(gradients.gt(0), limits.lower, limits.upper)) * gradients;
    const at::Tensor is_near = gains.le(as_column(for_each(&Examination::noise), x_)) &
                               (gains / gradients).abs().le(x_.abs() * std::sqrt(model_.epsilon));
    return limits.lower.eq(limits.upper) | (gradients.ne(0) & is_near);
  }

  std::vector<Section> follow(const at::Tensor& directions, const PerFit& curvatures,
                              const Fits& fits) {
    std::vector<Section> sections = around_.sections(directions, curvatures, fits);
    const PerFit slopes = row_dots(rows_of(model_.gradients, fits), directions);
    for (std::size_t row = 0; row < fits.size(); ++row) {
      const Section& section = sections[row];
      const Ladder& downhill = slopes[row] < 0 ? section.along : section.against;
      if (section.has(Outcome::Kink) || downhill.outcome() == Outcome::Edge) {
        double& promise = findings_[fits[row]].blocked_promise;
        // On a line, a kink from which the loss rises both ways is a minimum.
        const bool is_line = x_.size(1) == 1 && downhill.outcome() == Outcome::Kink;
        promise = std::max(promise, is_line ? 0 : section.promise);
      }
    }
    return sections;
  }

  /// The unit vector of parameter j.
  at::Tensor axes_of(std::int64_t j, const Fits& fits) const {
    at::Tensor axes = at::zeros_like(rows_of(x_, fits));
    axes.select(1, j).fill_(1);
    return axes;
  }

  /// A loss of 0 at 0 has no scale to end on, and is never reached if it is flatter than a
  /// parabola.
  void try_zeros() {
    const at::Tensor is_tiny = x_.abs().lt(std::pow(model_.epsilon, 0.25)) & x_.ne(0);
    if (const Fits fits = open_fits_with(is_tiny.any(1)); !fits.empty()) {
      around_.changes_at(rows_of(without(is_tiny, x_), fits), fits,
                         for_each(&Examination::half_loss));
    }
  }

  /// The parameters that the model lets move by their own size at next to no cost, and those that
  /// it would still send outwards for next to no gain.
  void follow_weak_axes() {
    const at::Tensor curvatures = model_.curvatures.abs();
    const at::Tensor steps = -model_.gradients / curvatures;
    const at::Tensor rises = as_column(around_.least_rises(), x_);
    const at::Tensor is_leaving =
        (steps / x_).gt(kLeastRunawayStep) & (curvatures * steps.square()).le(rises);
    flatness_.is_weak =
        ((curvatures * x_.square() / 2).le(rises) | is_leaving) & ~flatness_.is_held;
    for (const std::int64_t j : places_of_marks(flatness_.is_weak.any(0))) {
      const Fits fits = fits_where(places_of_marks(flatness_.is_weak.select(1, j)),
                                   [&](std::int64_t fit) { return !is_solved_[fit]; });
      if (fits.empty()) {
        continue;
      }
      const at::Tensor axes = axes_of(j, fits);
      const std::vector<Section> sections = follow(axes, column_of(curvatures, j, fits), fits);
      const Fits rows = rows_where(fits.size(), [&](std::size_t row) {
        const Section& section = sections[row];
        flatness_.is_idle.accessor<bool, 2>()[fits[row]][j] = section.is_level();
        return section.along.outcome() != Outcome::Rises ||
               section.against.outcome() != Outcome::Rises;
      });
      if (rows.empty()) {
        continue;
      }
      const Fits scanned = items_at(fits, rows);
      const std::vector<Surroundings::Scan> scans =
          around_.scan(rows_of(axes, rows).ne(0), scanned);
      for (std::size_t i = 0; i < scanned.size(); ++i) {
        flatness_.has_responded.accessor<bool, 2>()[scanned[i]][j] =
            scans[i].inwards > least_rise(scanned[i]);
      }
    }
  }

  at::Tensor newton_steps(Spectrum spectrum) {
    spectrum_ = std::move(spectrum);
    flatness_.nullities = to_doubles(spectrum_.is_null.sum(1));
    const at::Tensor gradients = without(left_out(), model_.gradients);
    const at::Tensor slopes =
        at::bmm((gradients / spectrum_.scales).unsqueeze(1), spectrum_.eigenvectors).squeeze(1);
    const at::Tensor lengths = without(spectrum_.is_null, slopes / spectrum_.eigenvalues.abs());
    const at::Tensor shares = as_column(around_.least_falls(), x_) / x_.size(1);
    // A null direction of the parameters that are left out is none of the function's.
    const at::Tensor has_free_part =
        without(left_out().unsqueeze(2), spectrum_.eigenvectors).square().sum(1).gt(1e-3);
    is_doubtful_ = spectrum_.is_null & has_free_part;
    is_promising_ = (lengths * slopes / 2).gt(shares);
    return without(left_out(), -at::bmm(spectrum_.eigenvectors, lengths.unsqueeze(2)).squeeze(2) /
                                   spectrum_.scales);
  }

  void follow_model(const at::Tensor& steps) {
    const at::Tensor gradients = without(flatness_.is_held, model_.gradients);
    const at::Tensor weights =
        model_.curvatures.defined() ? model_.curvatures.abs().sqrt() : at::ones_like(x_);
    const PerFit slopes = row_dots(gradients, steps);
    const PerFit gradient_norms = row_norms(gradients);
    const PerFit lengths = row_norms(steps * weights);
    const PerFit sizes = row_norms(x_ * weights);
    PerFit curvatures;
    for (const std::int64_t fit : all_) {
      Finding& finding = findings_[fit];
      finding.gain = std::abs(slopes[fit]) / 2;
      curvatures.push_back(std::abs(slopes[fit]));
      if (finding.gain <= tolerance(fit)) {
        continue;
      }
      if (gradient_norms[fit] < criteria_.gtol) {
        finding.within_tolerance = {Reason::SmallGradient, gradient_norms[fit], criteria_.gtol};
      } else if (lengths[fit] < criteria_.xtol * sizes[fit]) {
        finding.within_tolerance = {Reason::SmallStep, lengths[fit], criteria_.xtol * sizes[fit]};
      }
    }
    const Fits fits = fits_where(all_, [&](std::int64_t fit) { return promises_more(fit); });
    if (fits.empty()) {
      return;
    }
    // A minimum at 0 that the model sees only part of the way to, as that of x⁴, is never reached.
    const at::Tensor heads_for_zero = (steps * x_).le(-0.05 * x_.square());
    PerFit margins;
    for (const std::int64_t fit : all_) {
      margins.push_back(std::max(findings_[fit].gain / 2, tolerance(fit)));
    }
    around_.changes_at(rows_of(without(heads_for_zero, x_), fits), fits, margins);
    around_.changes_at(rows_of(x_ + steps, fits), fits, around_.least_falls());
    follow(rows_of(steps, fits), items_at(curvatures, fits), fits);
    // A bound or a poor Hessian may spoil the Newton step, but not the gradient.
    if (const Fits rest = open_fits([&](std::int64_t fit) { return promises_more(fit); });
        !rest.empty()) {
      const at::Tensor descent = (-gradients / weights.square()).nan_to_num_(0.0, 0.0, 0.0);
      follow(rows_of(descent, rest), items_at(row_dots(descent * weights, descent * weights), rest),
             rest);
    }
  }

  bool promises_more(std::int64_t fit) const {
    return !is_solved_[fit] && !(findings_[fit].gain <= tolerance(fit)) &&
           !findings_[fit].within_tolerance;
  }

  void follow_eigenvectors() {
    PerFit are_open;
    for (const std::int64_t fit : all_) {
      are_open.push_back(promises_more(fit) ? 1 : 0);
    }
    const at::Tensor is_due = is_doubtful_ | (is_promising_ & as_column(are_open, x_).ne(0));
    // Null eigenvectors may be any mixture of each other, in which a level one does not show.
    const at::Tensor is_mixed =
        is_doubtful_ & (spectrum_.is_null.sum(1, true) - left_out().sum(1, true)).gt(1);
    for (const std::int64_t k : places_of_marks(is_due.any(0))) {
      const Fits fits = open_fits_with(is_due.select(1, k));
      if (fits.empty()) {
        continue;
      }
      const at::Tensor vectors =
          rows_of(without(left_out(), spectrum_.eigenvectors.select(2, k)), fits);
      const at::Tensor directions = vectors / rows_of(spectrum_.scales, fits);
      const PerFit values = column_of(without(spectrum_.is_null, spectrum_.eigenvalues), k, fits);
      const std::vector<Section> sections = follow(directions, values, fits);
      const at::Tensor takes_part = vectors.abs().ge(kLeastPart * vectors.abs().amax(1, true));
      const PerFit own_lengths = to_doubles(
          (sizes_of(rows_of(x_, fits)) / without(~takes_part, directions).abs()).amin(1));
      const PerFit floor_rises = rises_on_floor(k, directions, sections, fits);
      for (std::size_t row = 0; row < fits.size(); ++row) {
        const Section& section = sections[row];
        const std::int64_t fit = fits[row];
        // Far out, a straight probe leaves a curved valley too far to be brought back.
        const bool is_curved = floor_rises[row] <= least_rise(fit) / 10 ||
                               (values[row] < kCollinear &&
                                section.along.level_length() >= kLeastPart * own_lengths[row]);
        if (section.is_level() || (is_curved && x_.size(1) > 1) ||
            is_mixed.accessor<bool, 2>()[fit][k]) {
          note_valley(fit, section, takes_part[static_cast<std::int64_t>(row)],
                      directions[static_cast<std::int64_t>(row)]);
        }
      }
    }
  }

  /// A kink or an edge in one parameter blocks every direction that has a part in it.
  void follow_all_axes() {
    for (std::int64_t j = 0; j < x_.size(1); ++j) {
      const PerFit are_done = to_doubles((flatness_.is_held | flatness_.is_weak).select(1, j));
      const Fits fits =
          open_fits([&](std::int64_t fit) { return promises_more(fit) && are_done[fit] == 0; });
      if (!fits.empty()) {
        follow(axes_of(j, fits), column_of(model_.curvatures, j, fits), fits);
      }
    }
  }

  /// Goes to where each section first rose, and from there down the steeper eigenvectors.
  PerFit rises_on_floor(std::int64_t k, const at::Tensor& directions,
                        const std::vector<Section>& sections, const Fits& fits) {
    const at::Tensor values = rows_of(spectrum_.eigenvalues, fits);
    const at::Tensor inverses = without(
        rows_of(spectrum_.is_null, fits) | values.le(values.narrow(1, k, 1)), values.reciprocal());
    const at::Tensor vectors = rows_of(
        without(left_out().unsqueeze(2), spectrum_.eigenvectors) / spectrum_.scales.unsqueeze(2),
        fits);
    const at::Tensor inverse = at::bmm(vectors * inverses.unsqueeze(1), vectors.mT());
    const Limits limits = model_.limits.of(fits);
    PerFit rises(fits.size(), std::numeric_limits<double>::infinity());
    for (const auto& [side, sign] : {std::pair(&Section::along, 1), {&Section::against, -1}}) {
      PerFit lengths;
      for (const Section& section : sections) {
        lengths.push_back(sign * (section.*side).rise_length());
      }
      at::Tensor points = limits.project(rows_of(x_, fits) + directions * as_column(lengths, x_));
      for (int count = 0; count < kValleyCorrections; ++count) {
        const at::Tensor steps = at::bmm(inverse, surface_.gradients_at(points, fits).unsqueeze(2));
        points = limits.project(points - steps.squeeze(2).nan_to_num(0.0, 0.0, 0.0));
      }
      const PerFit changes = around_.changes_at(points, fits, around_.least_falls());
      for (std::size_t row = 0; row < fits.size(); ++row) {
        rises[row] = lengths[row] != 0 ? std::fmin(rises[row], changes[row]) : rises[row];
      }
    }
    return rises;
  }

  void note_valley(std::int64_t fit, const Section& section, const at::Tensor& takes_part,
                   const at::Tensor& direction) {
    Flatness::Valleys& valleys = flatness_.valleys[fit];
    valleys.exist = true;
    valleys.is_any_curved |= !section.is_level();
    valleys.is_any_open |= Section::is_level(section.along, section.against) !=
                           Section::is_level(section.against, section.along);
    const at::Tensor moves = direction.abs() / sizes_of(x_[fit]);
    flatness_.is_in_valley[fit].logical_or_(takes_part |
                                            moves.ge(kLeastPart * (moves * takes_part).max()));
  }

  Ending ending_of(std::int64_t fit) const {
    const Finding& finding = findings_[fit];
    if (around_.fall(fit) > 0) {
      const at::Tensor moves = (around_.lowest_points()[fit] - x_[fit]).abs() / sizes_of(x_[fit]);
      return {Reason::Improvable, around_.fall(fit), tolerance(fit),
              places_of_marks(moves.ge(kLeastPart * moves.max()))};
    }
    if (is_solved_[fit]) {
      return {Reason::SmallDecrease, model_.losses[fit],
              std::max(model_.losses[fit], tolerance(fit))};
    }
    if (!std::isfinite(finding.gain + model_.stiffnesses[fit])) {
      return {Reason::DerivativeNotFinite};
    }
    if (const std::optional<Ending>& failure = lost_.failure(fit)) {
      return *failure;
    }
    // It has fallen for as long as it could be told from 0.
    if (std::fpclassify(model_.losses[fit]) == FP_SUBNORMAL) {
      return runaway_at(x_[fit], model_.losses[fit]);
    }
    if (finding.within_tolerance) {
      return *finding.within_tolerance;
    }
    if (finding.blocked_promise > tolerance(fit)) {
      return {Reason::Stuck, finding.blocked_promise, tolerance(fit)};
    }
    return {promises_more(fit) ? Reason::NoDescent : Reason::SmallDecrease, finding.gain,
            tolerance(fit)};
  }

  LossSurface& surface_;
  const LocalModel& model_;
  const Criteria& criteria_;
  const at::Tensor& x_;
  Fits all_;
  Surroundings around_;
  Flatness flatness_;
  LostParameters lost_;
  Spectrum spectrum_;
  /// Marks for the eigenvectors: where the model is flat or curves down, and where it has a gain.
  at::Tensor is_doubtful_;
  at::Tensor is_promising_;
  std::vector<Finding> findings_;
  std::vector<bool> is_solved_;
};

}  // namespace

OptimalityResults check_optimality(LossSurface& surface, const Criteria& criteria) {
  return Examination(surface, criteria).run();
}

Ending runaway_at(const at::Tensor& x, double loss) {
  const auto [size, place] = x.abs().max(0);
  return {Reason::RanAway, loss, read(size), {place.item<std::int64_t>()}};
}

}  // namespace cacute::detail
