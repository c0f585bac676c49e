#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <string>

namespace cacute::detail {

/// SciPy's losses: a residual r costs ½C²ρ(r²/C²), where C is the scale. The solver sees each as
/// the residual whose half square is that cost.
class RobustLoss {
 public:
  /// The sum of squares.
  RobustLoss() = default;
  /// Refuses an unknown name.
  RobustLoss(const std::string& name, double scale);

  bool is_linear() const { return kind_ == Kind::Linear; }

  at::Tensor softened(const at::Tensor& residuals) const;
  /// The derivative of `softened`.
  at::Tensor slopes(const at::Tensor& residuals) const;
  /// The cost's derivative over the residual, from the residual's square.
  at::Tensor share_of_pull(const at::Tensor& squares) const;
  /// The root of the cost's second derivative, or 0 where that is negative.
  at::Tensor root_curvatures(const at::Tensor& residuals) const;

 private:
  enum class Kind : std::uint8_t { Linear, Huber, SoftL1, Cauchy, Arctan };

  /// √(ρ(z)/z).
  at::Tensor shrinkage(const at::Tensor& z) const;
  /// ρ′(z).
  at::Tensor derivative(const at::Tensor& z) const;

  Kind kind_ = Kind::Linear;
  double scale_ = 1;
};

}  // namespace cacute::detail
