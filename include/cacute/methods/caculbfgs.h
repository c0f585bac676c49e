#pragma once

#include <cacute/drivers.h>
#include <cacute/families/quasi_newton.h>

namespace cacute {

/// The options of CaCuLBFGS.
struct CaCuLBFGSOptions : WithBounds<QuasiNewtonOptions<CaCuLBFGSOptions>> {
  static constexpr const char* kMethod = "CaCuLBFGS";
  static constexpr double kReach = 1;
  CaCuLBFGSOptions(double lr = 1) { this->lr(lr); }

  /// The pairs to remember. 0 chooses by the number of parameters, more for smaller models.
  CACUTE_OPTION(std::int64_t, history_size, 0, Range::half_open(0, 10001));
};

/// The L-BFGS direction with a diagonal preconditioner, and a step length from the cubic model.
/// Not in the paper. The first choice for full batches; it never raises the loss. An iteration
/// costs little more than one gradient, and five products with the history.
///
///     const auto options = cacute::CaCuLBFGSOptions().lower_bound(0);
///     cacute::CaCuLBFGS optimizer(model->parameters(), options);
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class CaCuLBFGS : public Method<CaCuLBFGSOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Opening opening(const detail::FullBatchStep& step) const override;
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute
