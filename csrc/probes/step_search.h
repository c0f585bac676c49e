#pragma once

// The step of a finite difference, chosen from how the function responds. Too long a step meets the
// function's curvature, and too short a one its rounding. Between them, two steps agree.

#include <limits>
#include <vector>

namespace cacute::detail {

/// The parabola through x and two probes, for each of the function's outputs.
struct Stencil {
  /// 0 if the bounds leave no room.
  double step = 0;
  std::vector<double> slopes;
  /// NaN if a probe lies outside the function's domain. The slopes are then from the other.
  std::vector<double> curvatures;
};

/// How far the outputs move over one step, as the norms of their first and second differences.
struct Response {
  static Response of(const Stencil& stencil);

  /// The relative error of the slopes, if the outputs have this much rounding.
  double error(double noise) const;
  /// Whether the function still responds much as it did then, so that the step is still right.
  bool resembles(const Response& earlier, double noise) const;

  double first = 0;
  double second = 0;
};

/// Tries shorter steps, and then longer ones, for as long as neighbours agree better and better.
class StepSearch {
 public:
  struct Setting {
    double shortest;
    double longest;
    double epsilon;
    /// The least rounding that the outputs can have.
    double least_noise;
  };

  StepSearch(Stencil first, const Setting& setting);

  /// 0 once it has ended.
  double next_step() const { return next_step_; }
  void note(Stencil stencil);

  /// The first one, if no two agree: the function has a kink here, or does not respond.
  const Stencil& best() const { return best_; }
  /// The relative error of its slopes. 0 if no two agree.
  double error() const { return relative_error_; }

 private:
  bool has_agreement() const { return error_ < std::numeric_limits<double>::infinity(); }
  /// Keeps `stencil` if it agrees with the last one better than any pair before.
  bool improves(const Stencil& stencil);
  void go_shorter();
  void go_longer();

  Setting setting_;
  Stencil first_;
  Stencil last_;
  Stencil best_;
  double error_ = std::numeric_limits<double>::infinity();
  double relative_error_ = 0;
  double next_step_ = 0;
  bool is_shortening_ = true;
  int misses_ = 0;
};

}  // namespace cacute::detail
