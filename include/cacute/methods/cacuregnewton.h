#pragma once

#include <cacute/newton_options.h>

namespace cacute {

struct CaCuRegNewtonOptions : FixedNewtonOptions<CaCuRegNewtonOptions> {
  static constexpr const char* kMethod = "CaCuRegNewton";
  CaCuRegNewtonOptions(double lr = 1) { this->lr(lr); }
};

/// Regularised Newton that first tries a gradient step. For convex losses with a known cubic
/// coefficient. A step costs a gradient and a loss, and a Hessian only if that trial fails.
class CaCuRegNewton : public Method<CaCuRegNewtonOptions> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute
