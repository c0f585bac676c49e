#pragma once

#include <vector>

#include "optimality/loss_surface.h"
#include "probes/ladder.h"

namespace cacute::detail {

/// Asks the loss itself what lies around each fit's point, and keeps the lowest point that it sees.
/// A tensor that goes with `fits` has only their rows.
class Surroundings {
 public:
  /// What the loss does along a direction and against it.
  struct Section {
    bool has(Ladder::Outcome outcome) const {
      return along.outcome() == outcome || against.outcome() == outcome;
    }
    /// Whether it stays level on that side, for as far as it can be followed.
    static bool is_level(const Ladder& side, const Ladder& other);
    bool is_level() const { return is_level(along, against) || is_level(against, along); }

    Ladder along;
    Ladder against;
    /// The decrease that the model promises.
    double promise;
  };

  /// The most that the loss changes as some entries shrink, and as they grow.
  struct Scan {
    double inwards = 0;
    double outwards = 0;
  };

  /// Changes below these, of which each fit has one, count as none.
  Surroundings(LossSurface& surface, PerFit least_falls, PerFit least_rises);

  const PerFit& least_falls() const { return least_falls_; }
  const PerFit& least_rises() const { return least_rises_; }
  /// The decrease at the lowest point, or 0 if none counts.
  double fall(std::int64_t fit) const { return falls_[fit]; }
  const at::Tensor& lowest_points() const { return lowest_points_; }

  /// The loss at these points, within the bounds, less that at x. A point is kept only if it is
  /// lower by more than `margins`, which has a number for every fit.
  PerFit changes_at(const at::Tensor& points, const Fits& fits, const PerFit& margins);
  /// `curvatures` are the model's, along the directions.
  std::vector<Section> sections(const at::Tensor& directions, const PerFit& curvatures,
                                const Fits& fits);
  /// Multiplies the marked entries by factors of many sizes, since a parameter that has died or run
  /// away may have to come back through several decades.
  std::vector<Scan> scan(const at::Tensor& is_marked, const Fits& fits);

 private:
  void climb(std::vector<Ladder*> ladders, const at::Tensor& directions, const Fits& fits);

  LossSurface& surface_;
  const LocalModel& model_;
  PerFit least_falls_;
  PerFit least_rises_;
  PerFit falls_;
  at::Tensor lowest_points_;
};

/// |x|, and 1 where that is 0.
at::Tensor sizes_of(const at::Tensor& x);

}  // namespace cacute::detail
