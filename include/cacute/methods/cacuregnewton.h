#pragma once

#include <cacute/families/newton.h>

namespace cacute {

/// The options of CaCuRegNewton.
struct CaCuRegNewtonOptions : FixedNewtonOptions<CaCuRegNewtonOptions> {
  static constexpr const char* kMethod = "CaCuRegNewton";
  CaCuRegNewtonOptions(double lr = 1) { this->lr(lr); }
};

/// Regularised Newton that first tries a gradient step. For convex losses with a known cubic
/// coefficient. A step costs a gradient and a loss, and a Hessian only if that trial fails.
///
///     const auto options = cacute::CaCuRegNewtonOptions().cubic_coefficient(1);
///     cacute::CaCuRegNewton optimizer(model->parameters(), options);
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class CaCuRegNewton : public Method<CaCuRegNewtonOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute
