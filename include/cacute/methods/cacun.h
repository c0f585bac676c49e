#pragma once

#include <cacute/families/newton.h>

namespace cacute {

/// The options of CaCuN.
struct CaCuNOptions : FixedNewtonOptions<CaCuNOptions> {
  static constexpr const char* kMethod = "CaCuN";
  CaCuNOptions(double lr = 1) { this->lr(lr); }
};

/// Cubic Newton that first tries a gradient step. For convex losses with a known cubic
/// coefficient. A step costs a gradient and a loss, and a Hessian only if that trial fails.
///
///     const auto options = cacute::CaCuNOptions().cubic_coefficient(1);
///     cacute::CaCuN optimizer(model->parameters(), options);
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class CaCuN : public Method<CaCuNOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute
