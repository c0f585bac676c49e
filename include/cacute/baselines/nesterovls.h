#pragma once

#include <cacute/drivers.h>

namespace cacute::baselines {

/// The options of NesterovLS.
struct NesterovLSOptions : Options<NesterovLSOptions> {
  static constexpr const char* kMethod = "NesterovLS";
  NesterovLSOptions(double lr = 1) { this->lr(lr); }

  /// The most trials in one search.
  CACUTE_OPTION(std::int64_t, max_trials, 200, Range::at_least(1));
};

/// Nesterov's accelerated gradient with a line search, to compare with CaCuAdGD on convex losses.
/// A step costs a gradient, and two more for each trial.
///
///     cacute::baselines::NesterovLS optimizer(model->parameters());
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class NesterovLS : public Method<NesterovLSOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute::baselines
