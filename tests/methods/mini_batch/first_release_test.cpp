#include "support/helpers.h"

namespace cacute::testing {
namespace {

/// The loss after 45 steps on two groups, with a schedule and weight decay.
double final_loss() {
  const Tensor w = torch::linspace(-1, 1, 6, torch::kDouble).view({2, 3}).clone().requires_grad_();
  const Tensor b = torch::zeros({2}, torch::kDouble).requires_grad_();
  const auto loss = [&] { return 3 * bowl(w.square().sum(1) * 20 + b) + bowl(w); };
  const MethodEntry& entry = find_method("cacusgd");
  const std::unique_ptr<OptionSet> defaults = entry.make_options();
  defaults->set("cubic_coefficient", 1e7);
  const std::unique_ptr<OptionSet> decayed = entry.make_options();
  decayed->set("weight_decay", 0.1);
  const auto optimizer =
      entry.make({{{w}, decayed->copy()}, {{b}, entry.make_options()}}, *defaults);
  for (int step = 0; step < 45; ++step) {
    const double lr = 1e-7 * (1 - step / 60.0);
    optimizer->param_groups()[0].options().set_lr(lr);
    optimizer->param_groups()[1].options().set_lr(lr / 2);
    optimizer->step(loss);
  }
  return loss().item<double>();
}

TEST(FirstRelease, CaCuSgdWithACubicCoefficientKeepsItsResult) {
  EXPECT_TRUE(all_near({final_loss()}, {2309.72262706575}, 1e-9));
}

}  // namespace
}  // namespace cacute::testing
