#include "stand_in/stand_in_device.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

/// Two convolutions on the stand-in device, which can fit their targets almost exactly.
class Tf32 : public ::testing::Test {
 protected:
  void SetUp() override {
    torch::manual_seed(0);
    const Tensor signals = torch::randn({64, 3, 16}).cumsum(2).div(3);
    x_ = signals.to(stand_in_device());
    y_ = signals.slice(1, 0, 1).slice(2, 2, 14).sin().to(stand_in_device());
    start_ = {torch::randn({8, 3, 3}) / 3, torch::randn({1, 8, 3}) / 5};
  }

  /// The report of the last step, or of the first that does not move.
  StepReport fit(const std::string& method, int steps, bool calls_backward) const {
    const Tensor first = start_[0].to(stand_in_device()).requires_grad_();
    const Tensor second = start_[1].to(stand_in_device()).requires_grad_();
    const auto optimizer = make_optimizer(method, {first, second}, {{"max_iter", std::int64_t{1}}});
    do {
      optimizer->step([&] {
        Tensor loss = (torch::conv1d(torch::conv1d(x_, first).tanh(), second) - y_).square().mean();
        if (calls_backward) {
          loss.backward();
        }
        return loss;
      });
    } while (--steps > 0 && optimizer->last_step().status == Status::Moved);
    return optimizer->last_step();
  }

 private:
  Tensor x_;
  Tensor y_;
  std::vector<Tensor> start_;
};

TEST_F(Tf32, AFitGoesOnWhereItsRoundingHidesTheDecrease) {
  const Tf32Convolutions rounding;
  for (const bool calls_backward : {false, true}) {
    const StepReport report = fit("caculbfgs", 400, calls_backward);
    EXPECT_EQ(report.status, Status::Moved);
    // In TF32 alone it stalls at 4e-5.
    EXPECT_LT(report.loss, 1.5e-5);
    EXPECT_TRUE(detail::tf32_switches().convolutions && detail::tf32_switches().recurrences);
    EXPECT_TRUE(at::globalContext().allowTF32CuDNN());
  }
}

TEST_F(Tf32, DifferencesAreSpacedForIt) {
  const double exact = fit("cacuadgd", 1, /*calls_backward=*/false).curvature;
  const Tf32Convolutions rounding;
  EXPECT_NEAR(fit("cacuadgd", 1, /*calls_backward=*/true).curvature / exact, 1, 0.01);
}

}  // namespace
}  // namespace cacute::testing
