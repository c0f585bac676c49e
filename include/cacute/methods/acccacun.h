#pragma once

#include <cacute/families/newton.h>

namespace cacute {

/// The options of AccCaCuN.
struct AccCaCuNOptions : FixedNewtonOptions<AccCaCuNOptions> {
  static constexpr const char* kMethod = "AccCaCuN";
  AccCaCuNOptions(double lr = 1) { this->lr(lr); }
};

/// CaCuN with Nesterov's acceleration: the gap falls as 1/k³, though not at every step.
/// For convex losses with a known cubic coefficient. A step costs a gradient more than CaCuN's.
///
///     const auto options = cacute::AccCaCuNOptions().cubic_coefficient(1);
///     cacute::AccCaCuN optimizer(model->parameters(), options);
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class AccCaCuN : public Method<AccCaCuNOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute
