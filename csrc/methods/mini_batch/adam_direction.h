#pragma once

#include <vector>

#include "methods/mini_batch/adam_kernels.h"
#include "methods/step_size/direction.h"
#include "optimizer/in_place_step.h"

namespace cacute::detail {

inline constexpr TensorField kGradientMean =
    TensorField::like_parameter("exp_avg", IfMissing::Refuse);
inline constexpr TensorField kGradientMeanSquare =
    TensorField::like_parameter("exp_avg_sq", IfMissing::Refuse);
/// The moving average of the mean square over all slots, to which ε is relative.
inline constexpr NumberField kOverallMeanSquare{"overall_mean_square"};

/// Adam's direction: the moving average of the gradient, over the root of that of its square. The
/// method must have the options `beta1`, `beta2` and `eps`.
class AdamDirection : public Direction {
 public:
  static StateLayout state_layout();

  explicit AdamDirection(InPlaceStep& step) : step_(step), slots_(step.slots()) {}

  bool prepare(const std::vector<double>& paces) override;
  DirectionByPack without_momentum(const std::vector<double>& weights,
                                   double divisor) const override;
  void move(const Descent& descent) override;
  std::vector<Tensors> written_state() const override {
    return {tensors_.means, tensors_.mean_squares};
  }

 protected:
  const AdamTensors& moments() const { return tensors_; }

 private:
  /// Null if the moments are in the parameters' own coordinates.
  virtual Rotation* rotation() const { return nullptr; }
  /// How many gradients a slot's moments hold, with this step's.
  virtual double age_of(const Slot& slot) const { return slot.state[kStepCount]; }

  /// What undoes the bias of a slot's moving average, which started at zero.
  double correction(std::size_t slot, double beta) const;

  InPlaceStep& step_;
  Slots& slots_;
  AdamTensors tensors_;
  std::vector<AdamScalars> scalars_;
};

}  // namespace cacute::detail
