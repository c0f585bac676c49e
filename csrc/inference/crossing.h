#pragma once

#include <cacute/fitting/fit.h>

#include <limits>
#include <optional>

namespace cacute::detail {

/// Looks for the distance from an optimum at which a profile's height reaches 1. The height is the
/// root of the loss's rise over the rise that the level asks for, so it is nearly linear.
class Crossing {
 public:
  /// `room` is the distance to the bound, and `to_zero` to where the parameter is 0, which is
  /// negative if that lies behind. Past `horizon`, the side counts as open.
  Crossing(double first, double room, double to_zero, double horizon);

  /// Where to look next, or the answer once there is an `end`.
  double distance() const { return next_; }
  /// The furthest point that is known to lie inside.
  double inner_distance() const { return inner_.distance; }
  const std::optional<IntervalEnd>& end() const { return end_; }
  /// Takes the height at `distance`, which is NaN outside the function's domain. True if that point
  /// is now the inner one.
  bool note(double height);
  void finish(IntervalEnd end, double distance) {
    end_ = end;
    next_ = distance;
  }

 private:
  struct Point {
    double distance;
    double height;
  };

  static constexpr double kFar = std::numeric_limits<double>::infinity();

  double next_after(const Point& earlier) const;
  double furthest() const;

  double first_;
  double room_;
  double to_zero_;
  double horizon_;
  double next_ = 0;
  Point inner_{0, 0};
  Point last_{0, 0};
  Point outer_{kFar, kFar};
  /// The longest step from the inner point. It shrinks at the domain's edge.
  double stride_ = kFar;
  int trials_ = 0;
  std::optional<IntervalEnd> end_;
};

}  // namespace cacute::detail
