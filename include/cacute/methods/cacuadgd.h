#pragma once

#include <cacute/drivers.h>

namespace cacute {

/// The options of CaCuAdGD.
struct CaCuAdGDOptions : WithReach<Options<CaCuAdGDOptions>> {
  static constexpr const char* kMethod = "CaCuAdGD";
  CaCuAdGDOptions(double lr = 1) { this->lr(lr); }

  /// The first cubic coefficient. It adapts, and is best left small.
  CACUTE_OPTION(double, cubic_coefficient, 1e-8, Range::above(0));
  /// In the quadratic regime, a step is 4α/3 of the way to the least loss along the gradient.
  CACUTE_OPTION(double, alpha, 0.7, Range::open(0, 1));
  /// The most trials in one search.
  CACUTE_OPTION(std::int64_t, max_trials, 200, Range::at_least(1));
};

/// Gradient descent that measures its own step length, and never raises the loss.
/// For full batches, where memory allows no history. A step costs a gradient, a Hessian-vector
/// product and one or two losses.
///
///     cacute::CaCuAdGD optimizer(model->parameters());
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class CaCuAdGD : public Method<CaCuAdGDOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Opening opening(const detail::FullBatchStep& step) const override;
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute
