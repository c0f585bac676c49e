#pragma once

#include <cacute/newton_options.h>

namespace cacute::baselines {

struct CubicOptions : FixedNewtonOptions<CubicOptions> {
  static constexpr const char* kMethod = "Cubic";
  CubicOptions(double lr = 1) { this->lr(lr); }
};

/// Cubic Newton, the counterpart of CaCuN. Every step costs a Hessian and its eigenvectors.
class Cubic : public Method<CubicOptions> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute::baselines
