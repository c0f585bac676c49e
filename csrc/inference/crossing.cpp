#include "inference/crossing.h"

#include <algorithm>
#include <cmath>
#include <utility>

namespace cacute::detail {
namespace {

/// Of the height, and of a distance relative to itself.
constexpr double kCrossingTolerance = 1e-5;
/// A longer leap would start the other parameters too far from their valley.
constexpr double kLongestLeap = 4;
constexpr int kMostCrossingTrials = 200;

}  // namespace

Crossing::Crossing(double first, double room, double to_zero, double horizon)
    : first_(first), room_(room), to_zero_(to_zero), horizon_(horizon) {
  next_ = std::min(first, furthest());
  if (room == 0) {
    end_ = IntervalEnd::Bound;
  }
}

bool Crossing::note(double height) {
  const bool is_adjacent = next_ - inner_.distance <= kCrossingTolerance * next_;
  if (++trials_ == kMostCrossingTrials) {
    finish(IntervalEnd::Unknown, next_);
    return false;
  }
  if (!std::isfinite(height)) {
    // Only the start of that fit may have been outside the domain, so this is no outer point.
    stride_ = (next_ - inner_.distance) / 2;
    next_ -= stride_;
    if (is_adjacent) {
      finish(IntervalEnd::Edge, inner_.distance);
    }
    return false;
  }
  if (std::abs(height - 1) <= kCrossingTolerance || (is_adjacent && height > 1)) {
    finish(IntervalEnd::Closed, next_);
    return false;
  }
  const Point earlier = std::exchange(last_, {next_, height});
  (height < 1 ? inner_ : outer_) = last_;
  // From further away, that fit had ended in a worse minimum.
  if (outer_.distance <= inner_.distance) {
    outer_.distance = kFar;
  }
  stride_ *= 2;
  if (inner_.distance >= room_) {
    finish(IntervalEnd::Bound, room_);
  } else if (inner_.distance >= horizon_ && std::isinf(std::min(room_, outer_.distance))) {
    finish(IntervalEnd::Open, kFar);
  } else {
    next_ = std::min(next_after(earlier), furthest());
  }
  return height < 1;
}

// A width or a lifetime has a pole at 0, behind which the loss may be low again. So the search
// comes near 0 before it goes past.
double Crossing::furthest() const {
  const double gap = to_zero_ - inner_.distance;
  const bool nears_zero = to_zero_ > 0 && gap > 1e-3 * to_zero_;
  const double step = nears_zero ? std::min(stride_, 0.85 * gap) : stride_;
  return std::min(room_, inner_.distance + step);
}

double Crossing::next_after(const Point& earlier) const {
  const double low = inner_.distance;
  const double high = outer_.distance;
  const double secant = last_.distance + (1 - last_.height) * (last_.distance - earlier.distance) /
                                             (last_.height - earlier.height);
  if (std::isinf(high)) {
    const double leap = std::max(kLongestLeap * low, first_);
    return low >= horizon_ ? room_ : secant > low ? std::min(secant, leap) : leap;
  }
  if (high - low <= kCrossingTolerance * high) {
    // The height jumps here, unless the outer fit does better from so near.
    return high;
  }
  const bool gains = std::abs(last_.height - 1) < std::abs(earlier.height - 1) / 2;
  return gains && secant > low && secant < high ? secant : (low + high) / 2;
}

}  // namespace cacute::detail
