#pragma once

#include <cacute/families/adam.h>

#include <cstdint>

namespace cacute {

/// The options of CaCuSOAP. Here `weight_decay` is 0.01 by default, and `keep_gradients` and
/// `averaging` are true.
struct CaCuSOAPOptions : AdamOptions<CaCuSOAPOptions> {
  static constexpr const char* kMethod = "CaCuSOAP";
  static constexpr Scope kGroupScope = Scope::Group;
  CaCuSOAPOptions() {
    weight_decay() = 1e-2;
    keep_gradients() = true;
    averaging() = true;
  }
  CaCuSOAPOptions(double lr) : CaCuSOAPOptions() { this->lr(lr); }

  /// A matrix's rows and columns are rotated in blocks of at most so many. An a × b matrix keeps
  /// about 2(a + b) times as many more numbers. 1 gives Adam's direction.
  CACUTE_OPTION(std::int64_t, block_size, 128, Range::at_least(1));
  /// After the start, each matrix's bases are refreshed once in this many steps. It doubles after
  /// step 50, and again after step 100.
  CACUTE_OPTION(std::int64_t, refresh_interval, 5, Range::at_least(1));
};

/// The first choice for mini-batches: it needs no rate, no schedule and no sorting of parameters.
/// Not in the paper. It is CaCuAdamW with `averaging`, in the eigenbases of each matrix's gradients
/// (SOAP: Vyas and others, arXiv:2409.11321). Call `eval` before you evaluate or save the model.
/// A step costs about as much as 200 more rows in the batch, and the state is about twice AdamW's
/// for layers as wide as four blocks.
///
///     cacute::CaCuSOAP optimizer(model->parameters());
///     optimizer.zero_grad();
///     torch::mse_loss(model->forward(x), y).backward();
///     optimizer.step();
///     optimizer.eval();
class CaCuSOAP : public detail::AveragingMethod<CaCuSOAPOptions> {
 public:
  using AveragingMethod::AveragingMethod;

 private:
  detail::Move update(detail::MiniBatchStep& step) const override;
  const detail::StateLayout& state_layout() const override;
};

}  // namespace cacute
