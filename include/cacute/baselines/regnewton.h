#pragma once

#include <cacute/newton_options.h>

namespace cacute::baselines {

struct RegNewtonOptions : FixedNewtonOptions<RegNewtonOptions> {
  static constexpr const char* kMethod = "RegNewton";
  RegNewtonOptions(double lr = 1) { this->lr(lr); }
};

/// Regularised Newton, the counterpart of CaCuRegNewton. Every step costs a Hessian and a
/// factorisation.
class RegNewton : public Method<RegNewtonOptions> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute::baselines
