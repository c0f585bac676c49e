#pragma once

#include <cacute/optimizer.h>

namespace cacute {

struct CaCuLBFGSOptions : Options<CaCuLBFGSOptions> {
  static constexpr const char* kMethod = "CaCuLBFGS";
  CaCuLBFGSOptions(double lr = 1) { this->lr(lr); }

  /// Iterations in one call of `step`. Within a call, each starts from the last one's evaluation.
  CACUTE_OPTION(std::int64_t, max_iter, 20, Range::at_least(1));
  /// The pairs to remember. 0 chooses by the number of parameters, more for smaller models.
  CACUTE_OPTION(std::int64_t, history_size, 0, Range::half_open(0, 10001));
  /// The cubic coefficient of a first trial that is taken from measured curvature.
  CACUTE_OPTION(double, cubic_coefficient, 0.0, Range::at_least(0));
  CACUTE_OPTION(std::int64_t, max_trials, 60, Range::at_least(1));
};

/// The L-BFGS direction with a diagonal preconditioner, and a step length from the cubic model.
/// Not in the paper. The first choice for full batches; it never raises the loss. An iteration
/// costs little more than one gradient, and five products with the history.
class CaCuLBFGS : public Method<CaCuLBFGSOptions> {
 public:
  using Method::Method;

 private:
  detail::Opening opening(const detail::Step& step) const override;
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute
