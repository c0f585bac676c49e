#pragma once

#include <cacute/families/adam.h>

namespace cacute {

/// The options of CaCuAdam.
struct CaCuAdamOptions : AdamOptions<CaCuAdamOptions> {
  static constexpr const char* kMethod = "CaCuAdam";
  static constexpr Scope kGroupScope = Scope::InheritingGroup;
  CaCuAdamOptions();
  CaCuAdamOptions(double lr) { this->lr(lr); }
};

// Defaulted within the class, it would make clang refuse `const CaCuAdamOptions options;`.
inline CaCuAdamOptions::CaCuAdamOptions() = default;

/// CaCuAdamW with the weight decay of `torch::optim::Adam`, which is a term of the loss. By default
/// it has none, and clears the gradients before it calls a closure. Not in the paper.
///
///     const auto options = cacute::CaCuAdamOptions().weight_decay(1e-4);
///     cacute::CaCuAdam optimizer(model->parameters(), options);
///     optimizer.zero_grad();
///     torch::mse_loss(model->forward(x), y).backward();
///     optimizer.step();
class CaCuAdam : public detail::AveragingMethod<CaCuAdamOptions> {
 public:
  using AveragingMethod::AveragingMethod;

 private:
  detail::Move update(detail::MiniBatchStep& step) const override;
  const detail::StateLayout& state_layout() const override;
};

}  // namespace cacute
