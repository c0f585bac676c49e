#pragma once

#include <cacute/families/newton.h>

namespace cacute {

/// The options of CaCuAdaN.
struct CaCuAdaNOptions : AdaptiveNewtonOptions<CaCuAdaNOptions> {
  static constexpr const char* kMethod = "CaCuAdaN";
  CaCuAdaNOptions(double lr = 1) { this->lr(lr); }
};

/// Gradient steps until one fails its test, then AdaN. For high precision with nothing to tune.
/// A step first costs as much as CaCuAdGD's, and later a Hessian and a few factorisations.
///
///     cacute::CaCuAdaN optimizer(model->parameters());
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class CaCuAdaN : public Method<CaCuAdaNOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Opening opening(const detail::FullBatchStep& step) const override;
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute
