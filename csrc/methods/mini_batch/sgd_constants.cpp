#include "methods/mini_batch/sgd_constants.h"

#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// The moving sums of the curvature, the gradient's norm and 1, and the count of steps.
constexpr const char* kSums = "sums";
constexpr std::int64_t kSumCount = 4;
constexpr double kSumMemory = 0.9;

/// The length of a cubic step, over the parameters' norm plus 1.
constexpr double kCubicReach = 0.05;

/// A tensor with an infinite entry, as a mask has, is left out.
at::Tensor value_norm_of(const ParameterViews& views) {
  std::vector<Operands> operands(views.size());
  for (std::size_t i = 0; i < views.size(); ++i) {
    operands[i].value = operands[i].gradient = views[i].value;
  }
  return run(Pass::SumSquares, operands).unread(views.home()).nan_to_num(0.0, 0.0).sum().sqrt();
}

}  // namespace

at::Tensor kept_series(MiniBatchStep& step, const char* name, std::int64_t length,
                       const at::Tensor& like) {
  const at::Tensor& kept = step.state().series[name];
  return kept.defined() && kept.numel() == length ? kept.to(like.scalar_type()).to(like.device())
                                                  : at::zeros({length}, like.options());
}

MeasuredConstants measure_constants(MiniBatchStep& step, const DeviceDecision& decision,
                                    const at::Tensor& moves) {
  const at::Tensor& slope = decision.gradient_norm;
  const at::Tensor sharpness = decision.curvature.abs().to(slope.scalar_type());
  const at::Tensor before = kept_series(step, kSums, kSumCount, slope);
  const at::Tensor sums =
      at::stack({before[0] * kSumMemory + sharpness, before[1] * kSumMemory + slope,
                 before[2] * kSumMemory + 1, before[3] + 1});
  step.state().series[kSums] = at::where(moves, sums, before);

  const at::Tensor reach = (value_norm_of(step.views()) + 1) * kCubicReach;
  // A batch that is sharper than the others sets its own rate.
  return {at::maximum(sums[0] / sums[2], sharpness), sums[1] / sums[2] / reach.square(), sums[3]};
}

}  // namespace cacute::detail
