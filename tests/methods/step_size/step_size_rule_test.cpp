#include "methods/step_size/step_size_rule.h"

#include "methods/mini_batch/directed_step.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

using detail::TensorField;

TensorField::Shape one_for_each_row(at::IntArrayRef whole, const OptionSet& /*options*/) {
  return {whole[0]};
}

constexpr TensorField kRowSums =
    TensorField::replicated("row_sums", one_for_each_row, detail::IfMissing::Refuse);

/// The sign of the gradient, with a state that is not shaped like its parameter.
class SignDirection : public detail::Direction {
 public:
  explicit SignDirection(detail::Slots& slots) : slots_(slots) {}

  bool prepare(const std::vector<double>& /*paces*/) override {
    row_sums_ = slots_.state(kRowSums);
    return true;
  }

  detail::DirectionByPack without_momentum(const std::vector<double>& weights,
                                           double divisor) const override {
    return [this, weights, divisor](const detail::Pack& pack) {
      return detail::Tensors{slots_[pack.first].gradient.sign() * weights[pack.first] / divisor};
    };
  }

  void move(const detail::Descent& descent) override {
    for (std::size_t i = 0; i < slots_.size(); ++i) {
      row_sums_[i].add_(slots_[i].gradient.sum(1));
      descent.apply({i, 1}, [&](const detail::Tensors& targets) {
        targets[0].sub_(slots_[i].gradient.sign(), descent.stride(i).step_size);
      });
    }
  }

  std::vector<detail::Tensors> written_state() const override { return {row_sums_}; }

 private:
  detail::Slots& slots_;
  detail::Tensors row_sums_;
};

class SignMethod : public Method<CaCuAdamWOptions> {
 public:
  using Method::Method;

 private:
  bool works_in_place() const override { return true; }

  const detail::StateLayout& state_layout() const override {
    static const detail::DirectedLayout layout({{}, {}, {&kRowSums}});
    return layout.of(param_groups());
  }

  detail::Move update(detail::InPlaceStep& step) const override {
    SignDirection direction(step.slots());
    return take_directed_step(step, direction, detail::Decay::Decoupled);
  }
};

TEST(StepSizeRule, GivesAnotherDirectionTheStepSizesOfAdams) {
  // Without averages, Adam's direction is the sign too.
  const auto options =
      CaCuAdamWOptions().betas({0, 0}).eps(1e-100).curvature_interval(3).overshoot(0.01);
  torch::manual_seed(0);
  const Tensor x = torch::randn({4, 3}, torch::kDouble).requires_grad_();
  const Tensor twin = x.detach().clone().requires_grad_();
  SignMethod optimizer(std::vector<Tensor>{x}, options);
  CaCuAdamW adam(std::vector<Tensor>{twin}, options);
  for (int step = 0; step < 25; ++step) {
    optimizer.step([&] { return (x - 5).pow(4).sum(); });
    adam.step([&] { return (twin - 5).pow(4).sum(); });
    EXPECT_TRUE(all_near({optimizer.last_step().step_size}, {adam.last_step().step_size}, 1e-9));
  }
  EXPECT_EQ(optimizer.last_step().regime, Regime::Quadratic);
  EXPECT_TRUE(x.allclose(twin, 1e-9));

  Snapshot saved = optimizer.snapshot();
  SignMethod resumed(std::vector<Tensor>{x});
  resumed.restore(saved);
  EXPECT_TRUE(same_state(resumed.snapshot(), saved));
  saved.parameters.at(0).tensors.at("row_sums") = x;
  EXPECT_THAT(error_of([&] { resumed.restore(saved); }),
              HasSubstr("'row_sums' of parameter 0 is not a dense tensor of shape [4]"));
}

}  // namespace
}  // namespace cacute::testing
