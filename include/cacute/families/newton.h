#pragma once

#include <cacute/drivers.h>
#include <cstdint>
#include <string>

namespace cacute {

/// With more parameters than this, `solver = "auto"` never forms the Hessian.
inline constexpr std::int64_t kMaxAutoDenseSize = 2000;
/// With more parameters than this, `solver = "dense"` is refused.
inline constexpr std::int64_t kMaxDenseSize = 20000;

/// The options of every method that solves with the Hessian.
template <typename Derived>
class NewtonOptions : public Options<Derived> {
 public:
  using Self = Derived;

  /// "dense" factorises the Hessian. "matrix-free" uses products, in memory linear in the size.
  CACUTE_OPTION(std::string, solver, "auto", Range::one_of("auto|dense|matrix-free"));
  /// A matrix-free solve ends when the relative error of the step is at most this. 0 means 1e-6
  /// up to `kMaxAutoDenseSize` parameters, and 0.5 beyond, where more steps are cheaper.
  CACUTE_OPTION(double, solver_tolerance, 0.0, Range::half_open(0, 1));
  /// Or after this many iterations.
  CACUTE_OPTION(std::int64_t, solver_iterations, 500, Range::at_least(1));
};

/// Those of the methods that are told the cubic coefficient.
template <typename Derived>
class FixedNewtonOptions : public NewtonOptions<Derived> {
 public:
  using Self = Derived;

  /// H, such that the Hessian is 2H-Lipschitz.
  CACUTE_OPTION(double, cubic_coefficient, kRequired, Range::above(0));
};

/// Those of the methods that search for it.
template <typename Derived>
class AdaptiveNewtonOptions : public WithReach<NewtonOptions<Derived>> {
 public:
  using Self = Derived;

  /// The first cubic coefficient. It adapts.
  CACUTE_OPTION(double, cubic_coefficient, 1.0, Range::above(0));
  /// The most trials in one search.
  CACUTE_OPTION(std::int64_t, max_trials, 200, Range::at_least(1));
};

}  // namespace cacute
