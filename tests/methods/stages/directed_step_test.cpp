#include "methods/stages/directed_step.h"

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
  explicit SignDirection(detail::ParameterViews& views) : views_(views) {}

  void prepare(const detail::Plan& /*plan*/) override { row_sums_ = views_.state(kRowSums); }

  void move(std::vector<detail::Operands> operands,
            const std::vector<double>& step_sizes) override {
    for (std::size_t i = 0; i < operands.size(); ++i) {
      row_sums_[i].add_(operands[i].gradient.sum(1));
      operands[i].packed = operands[i].gradient.sign() * step_sizes[i];
    }
    run(detail::Pass::Descend, operands);
  }

  std::vector<detail::Tensors> written_state() const override { return {row_sums_}; }

 private:
  detail::ParameterViews& views_;
  detail::Tensors row_sums_;
};

class SignMethod : public Method<CaCuAdamWOptions, MiniBatchOptimizer> {
 public:
  using Method::Method;

 private:
  const detail::StateLayout& state_layout() const override {
    static const detail::DirectedLayout layout({{}, {&kRowSums}});
    return layout.of(detail::adam_settings<OptionsType>(param_groups()));
  }

  detail::Move update(detail::MiniBatchStep& step) const override {
    SignDirection direction(step.views());
    return take_directed_step(step, detail::adam_settings<OptionsType>(param_groups()), direction);
  }
};

TEST(DirectedStep, GivesAnotherDirectionTheStepSizesOfAdams) {
  // Without averages, Adam's direction is the sign too.
  const auto options = CaCuAdamWOptions().betas({0, 0}).eps(1e-100);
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
