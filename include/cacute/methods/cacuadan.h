#pragma once

#include <cacute/newton_options.h>

namespace cacute {

struct CaCuAdaNOptions : AdaptiveNewtonOptions<CaCuAdaNOptions> {
  static constexpr const char* kMethod = "CaCuAdaN";
  CaCuAdaNOptions(double lr = 1) { this->lr(lr); }
};

/// Gradient steps until one fails its test, then AdaN. For high precision with nothing to tune.
/// A step first costs as much as CaCuAdGD's, and later a Hessian and a few factorisations.
class CaCuAdaN : public Method<CaCuAdaNOptions> {
 public:
  using Method::Method;

 private:
  detail::Opening opening(const detail::Step& step) const override;
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute
