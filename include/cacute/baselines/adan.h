#pragma once

#include <cacute/newton_options.h>

namespace cacute::baselines {

struct AdaNOptions : AdaptiveNewtonOptions<AdaNOptions> {
  static constexpr const char* kMethod = "AdaN";
  AdaNOptions(double lr = 1) { this->lr(lr); }
};

/// Regularised Newton with a search, the counterpart of CaCuAdaN. A step costs a Hessian, and a
/// factorisation and a gradient for each trial.
class AdaN : public Method<AdaNOptions> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute::baselines
