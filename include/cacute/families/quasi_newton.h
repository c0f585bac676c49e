#pragma once

#include <cacute/options.h>

namespace cacute {

/// The options of the loop and the search that CaCuLBFGS and CaCuBFGS share.
template <typename Derived>
class QuasiNewtonOptions : public Options<Derived> {
 public:
  using Self = Derived;

  /// Iterations in one call of `step`. Within a call, each starts from the last one's evaluation.
  /// A call goes on past them while rounding holds the loss above its start's.
  CACUTE_OPTION(std::int64_t, max_iter, 20, Range::at_least(1));
  /// The cubic coefficient of a first trial that is taken from measured curvature.
  CACUTE_OPTION(double, cubic_coefficient, 0.0, Range::at_least(0));
  /// The most trials in one search.
  CACUTE_OPTION(std::int64_t, max_trials, 60, Range::at_least(1));
  /// No search starts further from x than this times ‖x‖ + 1, with each parameter measured by its
  /// own size. 0 sets no limit.
  CACUTE_OPTION(double, reach, Derived::kReach, Range::at_least(0));
};

}  // namespace cacute
