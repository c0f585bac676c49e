#include "probes/ladder.h"

#include <cmath>

namespace cacute::detail {
namespace {

/// From one rung to the next, a parabola rises 16 times as far, and a line 4 times.
constexpr double kRungStride = 4;
constexpr double kSmoothGrowth = 10;
constexpr double kLeastLinearGrowth = 3;
constexpr double kMostLinearGrowth = 6;
constexpr double kLongStride = 1e6;
/// Noise may look like a line once or twice.
constexpr int kRungsOfKink = 3;

}  // namespace

void Ladder::note(double change) {
  if (change < -setting_.least_fall && change < lowest_) {
    lowest_ = change;
  } else if (lowest_ < 0 || std::isnan(change)) {
    end(Outcome::Edge);
  } else if (change > setting_.least_rise) {
    note_rise(change);
  } else if (rise_length_ == 0) {
    level_length_ = length_;
  }
  length_ *=
      change == 0 && length_ * kLongStride < setting_.fine_length ? kLongStride : kRungStride;
  if (outcome_ == Outcome::Unknown &&
      !(std::isnormal(length_) && length_ <= setting_.last_length)) {
    end(Outcome::Level);
  }
}

void Ladder::note_rise(double change) {
  const double growth = last_rise_ > 0 ? change / last_rise_ : 0;
  rise_length_ = rise_length_ > 0 ? rise_length_ : length_;
  last_rise_ = change;
  linear_rungs_ = growth > kLeastLinearGrowth && growth < kMostLinearGrowth ? linear_rungs_ + 1 : 0;
  if (growth > kSmoothGrowth || std::isinf(change)) {
    outcome_ = Outcome::Rises;
  } else if (linear_rungs_ == kRungsOfKink) {
    outcome_ = Outcome::Kink;
  }
}

void Ladder::meet_bound() {
  end(Outcome::Bound);
}

void Ladder::end(Outcome otherwise) {
  if (lowest_ < 0) {
    outcome_ = Outcome::Falls;
  } else {
    outcome_ = rise_length_ > 0 ? Outcome::Rises : otherwise;
  }
}

}  // namespace cacute::detail
