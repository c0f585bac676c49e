#pragma once

#include <cacute/drivers.h>
#include <cacute/families/quasi_newton.h>

namespace cacute {

/// The options of CaCuBFGS.
struct CaCuBFGSOptions : QuasiNewtonOptions<CaCuBFGSOptions> {
  static constexpr const char* kMethod = "CaCuBFGS";
  static constexpr double kReach = 0.25;
  CaCuBFGSOptions(double lr = 1) { this->lr(lr); }

  void check_for(std::int64_t parameters) const override;

  /// More parameters are refused. For n of them, the matrix takes 8n² bytes.
  CACUTE_OPTION(std::int64_t, max_parameters, 10'000, Range::at_least(1));
};

/// A dense self-scaled Broyden estimate of the inverse Hessian, with the search of CaCuLBFGS.
/// Not in the paper. For full batches and up to some thousands of parameters, where the answer must
/// be precise; it never raises the loss. An iteration reads the matrix once.
///
///     cacute::CaCuBFGS optimizer(model->parameters());
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
class CaCuBFGS : public Method<CaCuBFGSOptions, FullBatchOptimizer> {
 public:
  using Method::Method;

 private:
  detail::Opening opening(const detail::FullBatchStep& step) const override;
  detail::Move advance(detail::FullBatchStep& step) const override;
};

}  // namespace cacute
