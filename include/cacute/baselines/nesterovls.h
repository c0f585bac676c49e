#pragma once

#include <cacute/optimizer.h>

namespace cacute::baselines {

struct NesterovLSOptions : Options<NesterovLSOptions> {
  static constexpr const char* kMethod = "NesterovLS";
  NesterovLSOptions(double lr = 1) { this->lr(lr); }

  CACUTE_OPTION(std::int64_t, max_trials, 200, Range::at_least(1));
};

/// Nesterov's accelerated gradient with a line search, to compare with CaCuAdGD on convex losses.
/// A step costs a gradient, and two more for each trial.
class NesterovLS : public Method<NesterovLSOptions> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute::baselines
