#pragma once

#include <cacute/objective.h>

#include "objectives/tensor_loss.h"

namespace cacute::detail {

/// An `Objective` as a `TensorLoss`: it gathers the parameters, and splits the answers.
class ObjectiveLoss : public TensorLoss {
 public:
  /// Where the objective is the mean of the ranks' tensor losses, `local` is this rank's, and
  /// `may_accumulate` says whether any rank's first evaluation may include earlier gradients.
  ObjectiveLoss(Objective& objective, ParameterVector& parameters, TensorLoss* local = nullptr,
                bool may_accumulate = false)
      : objective_(objective),
        parameters_(parameters),
        local_(local),
        may_accumulate_(may_accumulate) {}

  TensorEvaluation evaluate(bool curvature_follows) override;
  at::Tensor loss() override { return objective_.loss(parameters_.read()); }
  at::Tensor curvature_along(const Tensors& v) override;
  void release_graph() override;

  bool has_curvature() const override { return local_ == nullptr || local_->has_curvature(); }
  bool is_repeatable() const override;

 private:
  Objective& objective_;
  ParameterVector& parameters_;
  TensorLoss* local_;
  bool may_accumulate_;
  bool has_product_ = true;
  /// Where the last evaluation was.
  at::Tensor x_;
};

/// An objective's answer in the dtype of x. Throws if it has another shape, or another device.
at::Tensor checked(const at::Tensor& answer, const char* name, at::IntArrayRef shape,
                   const at::Tensor& x);

}  // namespace cacute::detail
