#include "methods/mini_batch/adam_direction.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

namespace cacute::detail {
namespace {

bool is_float64(const Slot& slot) {
  return slot.value.scalar_type() == at::kDouble;
}

/// The mean square of all gradients, for each slot. A parameter in large units has a small gradient
/// and takes long steps, so for it the others' gradients are converted by the ratio of the paces.
std::vector<double> overall_mean_squares(InPlaceStep& step, const std::vector<double>& paces) {
  const auto entries = static_cast<double>(step.slots().entries());
  const double plain = step.gradient_norm() * step.gradient_norm() / entries;
  const double longest = *std::max_element(paces.begin(), paces.end());
  double at_longest = 0;
  for (std::size_t i = 0; i < paces.size(); ++i) {
    at_longest += step.gradient_squares()[i] * std::pow(paces[i] / longest, 2) / entries;
  }
  std::vector<double> mean_squares(paces.size());
  std::transform(paces.begin(), paces.end(), mean_squares.begin(), [&](double pace) {
    return std::min(plain, at_longest * std::pow(longest / pace, 2));
  });
  return mean_squares;
}

}  // namespace

StateLayout AdamDirection::state_layout() {
  return {{}, {&kOverallMeanSquare}, {&kGradientMean, &kGradientMeanSquare}};
}

bool AdamDirection::prepare(const std::vector<double>& paces) {
  // A square that overflowed would freeze its parameter for good.
  const double largest = std::all_of(slots_.begin(), slots_.end(), is_float64)
                             ? std::numeric_limits<double>::max()
                             : std::numeric_limits<float>::max();
  const double norm = step_.gradient_norm();
  if (norm > std::sqrt(largest)) {
    return false;
  }
  tensors_ = {slots_.state(kGradientMean), slots_.state(kGradientMeanSquare)};

  const std::vector<double> mean_squares = overall_mean_squares(step_, paces);
  const std::vector<double> beta1 = by_group(step_.groups(), "beta1");
  const std::vector<double> beta2 = by_group(step_.groups(), "beta2");
  const std::vector<double> eps = by_group(step_.groups(), "eps");
  scalars_.resize(slots_.size());
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    const std::size_t group = slots_[i].group;
    double& overall = slots_[i].state[kOverallMeanSquare];
    overall = beta2[group] * overall + (1 - beta2[group]) * mean_squares[i];
    // Below this, squares underflow, and the root no longer bounds the mean.
    const double least = is_float64(slots_[i]) ? 1e-150 : 1e-19;
    scalars_[i] = {beta1[group], beta2[group], std::max(eps[group] * std::sqrt(overall), least)};
  }
  return true;
}

DirectionByPack AdamDirection::without_momentum(const std::vector<double>& weights,
                                                double divisor) const {
  std::vector<AdamScalars> scalars = scalars_;
  for (std::size_t i = 0; i < scalars.size(); ++i) {
    scalars[i].gain = weights[i] * std::sqrt(correction(i, scalars[i].beta2)) / divisor;
  }
  return [this, scalars = std::move(scalars)](const Pack& pack) {
    return AdamKernels(slots_, tensors_, rotation()).scaled_gradients(pack, scalars);
  };
}

void AdamDirection::move(const Descent& descent) {
  for (std::size_t i = 0; i < scalars_.size(); ++i) {
    AdamScalars& own = scalars_[i];
    own.gain = descent.stride(i).step_size * std::sqrt(correction(i, own.beta2)) /
               correction(i, own.beta1);
  }
  AdamKernels(slots_, tensors_, rotation()).update(scalars_, descent);
}

double AdamDirection::correction(std::size_t slot, double beta) const {
  return 1 - std::pow(beta, age_of(slots_[slot]));
}

}  // namespace cacute::detail
