#pragma once

#include <cacute/newton_options.h>

namespace cacute {

struct CaCuNOptions : FixedNewtonOptions<CaCuNOptions> {
  static constexpr const char* kMethod = "CaCuN";
  CaCuNOptions(double lr = 1) { this->lr(lr); }
};

/// Cubic Newton that first tries a gradient step. For convex losses with a known cubic
/// coefficient. A step costs a gradient and a loss, and a Hessian only if that trial fails.
class CaCuN : public Method<CaCuNOptions> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute
