#pragma once

#include <cacute/families/adam.h>

namespace cacute {

/// The options of CaCuAdamW. Here `weight_decay` is 0.01 by default, and `keep_gradients` is true.
struct CaCuAdamWOptions : AdamOptions<CaCuAdamWOptions> {
  static constexpr const char* kMethod = "CaCuAdamW";
  static constexpr Scope kGroupScope = Scope::Group;
  CaCuAdamWOptions() {
    weight_decay() = 1e-2;
    keep_gradients() = true;
  }
  CaCuAdamWOptions(double lr) : CaCuAdamWOptions() { this->lr(lr); }
};

/// AdamW with no rate to tune. Not in the paper.
/// It takes AdamW's place in an ordinary loop, and limits each step relative to the layer that it
/// changes. A step makes one more pass over the gradients than fused AdamW, and waits once for a
/// GPU.
///
///     const auto options = cacute::CaCuAdamWOptions().averaging(true);
///     cacute::CaCuAdamW optimizer(model->parameters(), options);
///     optimizer.zero_grad();
///     torch::mse_loss(model->forward(x), y).backward();
///     optimizer.step();
///     optimizer.eval();
class CaCuAdamW : public detail::AveragingMethod<CaCuAdamWOptions> {
 public:
  using AveragingMethod::AveragingMethod;

 private:
  detail::Move update(detail::MiniBatchStep& step) const override;
  const detail::StateLayout& state_layout() const override;
};

}  // namespace cacute
