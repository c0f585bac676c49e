#pragma once

#include <cstdint>

namespace cacute::detail {

/// Follows the loss along a ray, at lengths that grow by a factor, until it shows what it does
/// there. This needs no derivative, and no scale.
class Ladder {
 public:
  enum class Outcome : std::uint8_t {
    Unknown,
    Falls,
    /// Faster than in proportion to the length, as from a smooth minimum.
    Rises,
    /// In proportion to the length.
    Kink,
    /// It has not changed, up to the last length.
    Level,
    /// Nor up to a bound.
    Bound,
    /// Nor up to the edge of its domain.
    Edge,
  };

  struct Setting {
    double first_length;
    double last_length;
    /// Below this length, the rungs are far apart for as long as the loss does not change at all.
    double fine_length;
    /// Smaller changes of the loss count as none.
    double least_fall;
    double least_rise;
  };

  explicit Ladder(const Setting& setting) : setting_(setting), length_(setting.first_length) {}

  Outcome outcome() const { return outcome_; }
  /// The one to try next.
  double length() const { return length_; }
  /// The loss there, less that at the ray's origin. NaN outside the domain.
  void note(double change);
  /// In place of `note`, if the bounds let the point go no further.
  void meet_bound();

  /// The last length before the loss changed, and the first at which it had risen. Each may be 0.
  double level_length() const { return level_length_; }
  double rise_length() const { return rise_length_; }

 private:
  void note_rise(double change);
  /// What the ladder has seen so far decides, and otherwise this.
  void end(Outcome otherwise);

  Setting setting_;
  Outcome outcome_ = Outcome::Unknown;
  double length_;
  double level_length_ = 0;
  double rise_length_ = 0;
  double lowest_ = 0;
  double last_rise_ = 0;
  int linear_rungs_ = 0;
};

}  // namespace cacute::detail
