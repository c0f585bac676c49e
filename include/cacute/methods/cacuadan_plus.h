#pragma once

#include <cacute/families/newton.h>

namespace cacute {

/// The options of CaCuAdaNPlus.
struct CaCuAdaNPlusOptions : AdaptiveNewtonOptions<CaCuAdaNPlusOptions> {
  static constexpr const char* kMethod = "CaCuAdaNPlus";
  CaCuAdaNPlusOptions(double lr = 1) { this->lr(lr); }

  /// Redoes a step that does not lower the loss. False gives the paper's method, which can diverge.
  CACUTE_OPTION(bool, safeguard, true, Range::any());
};

/// Regularised Newton whose cubic coefficient is found along the gradient. The fastest way to high
/// precision on small convex problems. A step costs a Hessian, a factorisation and a few losses.
///
///     cacute::CaCuAdaNPlus optimizer(model->parameters());
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class CaCuAdaNPlus : public Method<CaCuAdaNPlusOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Opening opening(const detail::FullBatchStep& step) const override;
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute
