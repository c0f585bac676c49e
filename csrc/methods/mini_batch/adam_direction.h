#pragma once

#include <vector>

#include "drivers/mini_batch_step.h"
#include "methods/stages/direction.h"
#include "methods/stages/layer_state.h"

namespace cacute::detail {

inline constexpr TensorField kGradientMean =
    TensorField::like_parameter("exp_avg", IfMissing::Refuse);
inline constexpr TensorField kGradientMeanSquare =
    TensorField::like_parameter("exp_avg_sq", IfMissing::Refuse);

/// With a tensor in each list for each view.
struct AdamMoments {
  Tensors means;
  Tensors mean_squares;
};

/// Adam's direction: the moving average of the gradient, over the root of that of its square.
class AdamDirection : public Direction {
 public:
  static StateLayout state_layout();

  AdamDirection(MiniBatchStep& step, const AdamGroups& groups) : step_(step), groups_(groups) {}

  void prepare(const Plan& plan) override;
  void move(std::vector<Operands> operands, const std::vector<double>& step_sizes) override;
  std::vector<Tensors> written_state() const override {
    return {moments_.means, moments_.mean_squares};
  }

 protected:
  MiniBatchStep& step() const { return step_; }
  /// What `move` has multiplied a view's mean by, for the size of the new gradient.
  double carry_of(std::size_t view) const { return plans_[view].carry; }

 private:
  /// Moves the views whose moments are in other coordinates, and tells which those are.
  virtual std::vector<bool> move_rotated(const std::vector<Operands>& operands) {
    return std::vector<bool>(operands.size());
  }
  /// How many gradients a view's moments hold, with this step's.
  virtual double age_of(const ParameterView& view) const { return view.state[kStepCount]; }

  MiniBatchStep& step_;
  const AdamGroups& groups_;
  AdamMoments moments_;
  std::vector<GradientPlan> plans_;
};

}  // namespace cacute::detail
