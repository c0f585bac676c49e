#pragma once

#include <cacute/newton_options.h>

namespace cacute::baselines {

struct AccCubicOptions : FixedNewtonOptions<AccCubicOptions> {
  static constexpr const char* kMethod = "AccCubic";
  AccCubicOptions(double lr = 1) { this->lr(lr); }
};

/// Accelerated cubic Newton, the counterpart of AccCaCuN. Every step costs a Hessian, its
/// eigenvectors and three gradients.
class AccCubic : public Method<AccCubicOptions> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::Step& step) const override;
};

}  // namespace cacute::baselines
