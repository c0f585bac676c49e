#pragma once

#include <cacute/newton_options.h>

namespace cacute {

struct AccCaCuNOptions : FixedNewtonOptions<AccCaCuNOptions> {
  static constexpr const char* kMethod = "AccCaCuN";
  AccCaCuNOptions(double lr = 1) { this->lr(lr); }
};

/// CaCuN with Nesterov's acceleration: the gap falls as 1/k³, though not at every step.
/// For convex losses with a known cubic coefficient. A step costs a gradient more than CaCuN's.
class AccCaCuN : public Method<AccCaCuNOptions> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute
